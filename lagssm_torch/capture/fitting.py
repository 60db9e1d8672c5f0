"""Trains a model to imitate what a system does to a signal."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._export import Knob
from .._runs import optimizer_tensors, restore_optimizer
from ..bases import Legendre
from ..block import LagSSMBlock
from ..model import LagSSMModel
from ..stream import Stream
from .takes import Take, error_share

RINGING_HERTZ = 60, 4000
TONE_PERIOD = 1024  # samples, in which a tone of training has a whole number of cycles


@dataclass(frozen=True)
class Recipe:
    learning_rate: float = 0.02
    matrix_rate: float = 0.01
    """For the matrices that mix channels, which Muon trains. At 0, Adam takes them too."""
    weight_decay: float = 0.0
    batch: int = 2
    window: int = 4096
    """The samples of each row whose errors count."""
    warm_up: int = 2000
    """The samples that the model hears before those."""
    alias_weight: float = 0.0
    """Of the aliases of a tone, beside the error. Five times the usual 0.01 costs accuracy."""
    least_dt: float = 0.0
    """A memory much longer than a crop never fills in training, and so drifts when played."""


@dataclass(frozen=True)
class Scaling:
    """Training sees signals with a spread of 1, and knobs from -1 to 1."""

    dry: float = 1.0
    wet: float = 1.0
    knobs: Sequence[Knob] = ()

    def _of_inputs(self) -> tuple[Tensor, Tensor]:
        middles = [0.0, *((knob.least + knob.most) / 2 for knob in self.knobs)]
        return torch.tensor(middles), torch.tensor(
            [self.dry, *((knob.most - knob.least) / 2 for knob in self.knobs)]
        )

    def applied(self, inputs: Tensor, wet: Tensor) -> tuple[Tensor, Tensor]:
        middles, spans = self._of_inputs()
        return (inputs - middles) / spans, wet / self.wet

    @torch.no_grad()
    def absorbed(self, model: LagSSMModel) -> LagSSMModel:
        """Changes the model, so that it takes and gives the recordings' own units."""
        middles, spans = self._of_inputs()
        model.encoder.bias.sub_(model.encoder.weight.div_(spans) @ middles)
        for parameter in model.head.parameters():
            parameter.mul_(self.wet)
        return model


def build_model(
    channels: int,
    depth: int,
    size: int,
    ringing: int = 0,
    *,
    slowest: float = 2e-3,
    knobs: int = 0,
    rate: float = 48000,
) -> LagSSMModel:
    """Each channel learns a timescale of its own. They start from `slowest` to 1.

    A few states of LegS can only decay, but a cabinet rings. So the last `ringing` blocks are on
    carriers, which they learn too.
    """
    dt = np.geomspace(slowest, 1, channels).tolist()
    model = LagSSMModel(
        1 + knobs, 1, channels, depth, kind="tanh", basis=Legendre(size), dt=dt, learn_dt=True
    )
    for at in range(ringing):
        carriers = (np.geomspace(*RINGING_HERTZ, channels) * 1.09**at / rate).clip(max=0.4)
        model.stack.blocks[-1 - at] = LagSSMBlock(
            channels,
            kind="tanh",
            basis=Legendre(size // 2),
            dt=(0.7 * carriers).clip(192 / rate),
            carrier=carriers,
            learn_dt=True,
            learn_carrier=True,
        )
    return model


def inputs_of(take: Take) -> Tensor:
    return torch.column_stack([take.dry, torch.tensor(take.knobs).expand(len(take.dry), -1)])


def error_on(model: LagSSMModel, takes: Sequence[Take]) -> float:
    """The ESR on the start of each take, after a moment of silence."""
    takes, rest = [take[: 2**20 // len(takes)] for take in takes], 4096
    padded = (Take(nn.functional.pad(take.dry, (rest, 0)), take.wet, take.knobs) for take in takes)
    actual = torch.cat([Stream(model)(inputs_of(take))[rest:, 0] for take in padded])
    return float(error_share(actual, torch.cat([take.wet for take in takes])))


def log_error(actual: Tensor, wanted: Tensor) -> Tensor:
    """It has a floor, or a silent window would have an endless loss."""
    return (nn.functional.mse_loss(actual, wanted) + 1e-6).log10()


def crops(
    takes: Sequence[Take], batch: int, span: int, start: tuple[int, int] | None = None
) -> Iterator[tuple[Tensor, Tensor]]:
    """Inputs and wet samples from random places, without end: (batch, at most span, inputs or 1).

    `start` is a seed and a step. Each step has a generator of its own, so that a run can resume.
    """
    span = min(span, *map(len, takes))
    ends = np.cumsum([len(take) - span + 1 for take in takes])
    seed, first = start or (torch.initial_seed(), 0)
    for step in itertools.count(first):
        places = np.random.default_rng([seed % 2**32, step]).integers(ends[-1], size=batch)
        chosen = np.searchsorted(ends, places, "right")
        rows = [
            takes[at][int(ends[at] - 1 - place) :][:span]
            for at, place in zip(chosen, places, strict=True)
        ]
        yield (
            torch.stack(list(map(inputs_of, rows))),
            torch.stack([row.wet for row in rows])[..., None],
        )


def log_aliases(model: nn.Module, knobs: Tensor, random: np.random.Generator) -> Tensor:
    """The share of the energy that lies off the harmonics of a random high tone."""
    cycles = 2 * int(np.exp(random.uniform(np.log(10), np.log(60)))) + 1
    phases = 2 * torch.pi * cycles / TONE_PERIOD * torch.arange(2 * TONE_PERIOD)
    tone = random.uniform(0.5, 3) * phases.sin()
    sound = model(torch.column_stack([tone, knobs.expand(len(tone), -1)]))[0][TONE_PERIOD:, 0]
    first = 9  # lower bins hold an offset that is still settling
    energy = torch.fft.rfft(sound * torch.hann_window(TONE_PERIOD))[first:].abs().square()
    is_alias = (first + torch.arange(len(energy)) + 2) % cycles > 4
    return (energy[is_alias].sum() / (energy.sum() + 1e-12) + 1e-5).log10()


def window_losses(
    model: nn.Module,
    takes: Sequence[Take],
    recipe: Recipe,
    scaling: Scaling | None = None,
    start: tuple[int, int] | None = None,
) -> Iterator[Tensor]:
    """The gradient runs through the warm-up too. Cutting it there misleads slow timescales."""
    seed, first = start = start or (torch.initial_seed(), 0)
    span = recipe.warm_up + recipe.window
    for step, crop in enumerate(crops(takes, recipe.batch, span, start), first):
        inputs, wet = scaling.applied(*crop) if scaling else crop
        loss = log_error(model(inputs)[0][:, recipe.warm_up :], wet[:, recipe.warm_up :])
        if recipe.alias_weight and step % 2:  # a tone costs nearly half as much as the crops
            random = np.random.default_rng([seed % 2**32, step, 1])
            loss = loss + 2 * recipe.alias_weight * log_aliases(model, inputs[0, 0, 1:], random)
        yield loss


def _optimizers(model: nn.Module, recipe: Recipe) -> list[torch.optim.Optimizer]:
    biases: list[Tensor] = []
    weights: list[Tensor] = []
    matrices: list[Tensor] = []
    for each in model.parameters():
        if each.ndim <= 1:
            biases.append(each)
        else:
            (matrices if recipe.matrix_rate and min(each.shape) >= 8 else weights).append(each)
    groups: Any = [{"params": weights, "weight_decay": recipe.weight_decay}, {"params": biases}]
    adam = torch.optim.AdamW(groups, recipe.learning_rate, weight_decay=0, fused=True)
    if not matrices:
        return [adam]
    return [adam, torch.optim.Muon(matrices, recipe.matrix_rate, recipe.weight_decay)]


class Trainer:
    """Its rates warm up, and then fall along a cosine. It can stop and resume exactly."""

    def __init__(self, model: nn.Module, recipe: Recipe) -> None:
        self.model, self.recipe, self.count = model, recipe, 0
        self.optimizers = _optimizers(model, recipe)
        self.rates = [[group["lr"] for group in each.param_groups] for each in self.optimizers]

    def steps(
        self, losses: Iterator[Tensor], done: Callable[[int], float], until: float = 1
    ) -> Iterator[int]:
        """Takes a step for each loss, until `done(steps so far)` is so much. Yields that count."""
        parameters = list(self.model.parameters())
        log_dts = [own for name, own in self.model.named_parameters() if name.endswith("log_dt")]
        while (share := done(self.count)) < until:
            factor = min(1, (self.count + 1) / 50) * (1 + math.cos(math.pi * share)) / 2
            next(losses).backward()
            nn.utils.clip_grad_norm_(parameters, 1, foreach=True)
            for optimizer, rates in zip(self.optimizers, self.rates, strict=True):
                for group, rate in zip(optimizer.param_groups, rates, strict=True):
                    group["lr"] = factor * rate
                optimizer.step()
                optimizer.zero_grad()
            for log_dt in log_dts if self.recipe.least_dt else ():
                log_dt.detach().clamp_(min=math.log(self.recipe.least_dt))
            self.count += 1
            yield self.count

    def tensors(self) -> dict[str, Tensor]:
        own: dict[str, Tensor] = {
            f"training.{name}": value for name, value in self.model.named_parameters()
        }
        for at, optimizer in enumerate(self.optimizers):
            own |= optimizer_tensors(optimizer, f"optimizer{at}")
        return own | {"steps": torch.tensor(self.count)}

    def restore(self, tensors: Mapping[str, Tensor]) -> int:
        """Returns the steps that were taken."""
        for name, parameter in self.model.named_parameters():
            parameter.detach().copy_(tensors[f"training.{name}"])
        for at, optimizer in enumerate(self.optimizers):
            restore_optimizer(optimizer, tensors, f"optimizer{at}")
        self.count = int(tensors["steps"])
        return self.count
