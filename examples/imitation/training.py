"""Trains a model to imitate what a system does to a signal. Signals have a spread of about 1."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import lagssm_torch as lag

from .recordings import Take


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


def build_model(channels: int, depth: int, size: int, slowest: float = 2e-3) -> lag.LagSSMModel:
    """Each channel learns a timescale of its own. They start from `slowest` to 1."""
    basis, dt = lag.bases.Legendre(size), np.geomspace(slowest, 1, channels).tolist()
    return lag.LagSSMModel(1, 1, channels, depth, kind="tanh", basis=basis, dt=dt, learn_dt=True)


def error_share(actual: Tensor, wanted: Tensor) -> Tensor:
    """The error-to-signal ratio, ESR."""
    return (actual - wanted).square().sum() / wanted.square().sum()


def log_error(actual: Tensor, wanted: Tensor) -> Tensor:
    """It has a floor, or a silent window would have an endless loss."""
    return (nn.functional.mse_loss(actual, wanted) + 1e-6).log10()


def crops(takes: Sequence[Take], batch: int, span: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Dry and wet samples from random places, without end: (batch, at most span, 1) each."""
    span = min(span, *map(len, takes))
    places = torch.tensor([len(take) - span + 1 for take in takes])
    while True:
        chosen = torch.multinomial(places.double(), batch, replacement=True).tolist()
        rows = [takes[i][int(torch.randint(int(places[i]), ())) :][:span] for i in chosen]
        yield (
            torch.stack([row.dry for row in rows])[..., None],
            torch.stack([row.wet for row in rows])[..., None],
        )


def window_losses(model: nn.Module, takes: Sequence[Take], recipe: Recipe) -> Iterator[Tensor]:
    """The gradient runs through the warm-up too. Cutting it there misleads slow timescales."""
    for dry, wet in crops(takes, recipe.batch, recipe.warm_up + recipe.window):
        yield log_error(model(dry)[0][:, recipe.warm_up :], wet[:, recipe.warm_up :])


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


def train(
    model: nn.Module, losses: Iterable[Tensor], recipe: Recipe, progress: Callable[[int], float]
) -> Iterator[int]:
    """Takes a step for each loss until `progress(steps so far)` reaches 1. Yields that count."""
    optimizers, parameters = _optimizers(model, recipe), list(model.parameters())
    rates = [(group, group["lr"]) for each in optimizers for group in each.param_groups]
    for steps, loss in enumerate(losses):
        if (done := progress(steps)) >= 1:
            return
        share = min(1, (steps + 1) / 50) * (1 + math.cos(math.pi * done)) / 2
        for group, rate in rates:
            group["lr"] = share * rate
        loss.backward()
        nn.utils.clip_grad_norm_(parameters, 1, foreach=True)
        for optimizer in optimizers:
            optimizer.step()
            optimizer.zero_grad()
        yield steps + 1


@torch.no_grad()
def absorb_levels(model: lag.LagSSMModel, dry: float, wet: float) -> None:
    """Undoes, within the model, the division of its training signals by these levels."""
    model.encoder.weight.div_(dry)
    for parameter in model.head.parameters():
        parameter.mul_(wet)
