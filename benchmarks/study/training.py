"""Runs one trial: the example's backbone and loop, with the sequence layer swapped."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from classifier.data import Examples
from classifier.model import Classifier
from classifier.training import Run, outputs_for, share_correct
from torch import Tensor, nn
from torch.nn import functional

import lagssm_torch as lag

from .layers import LAYERS, Builder, at_half_rate
from .tasks import Task
from .trial import Outcome, Settings, Trial

CHANNELS, DEPTH = 32, 3
LAYER_SEEDS = 1_000_000  # apart from those of the weights around the layers
SECONDS_BETWEEN_CHECKPOINTS = 60
BATCHES_SORTED_TOGETHER = 32
S4D_DYNAMICS = ("inner.0.log_dt", "inner.0.log_damping", "inner.0.frequency")


class Forecaster(Classifier):
    def summary(self, x: Tensor, lengths: Tensor | None) -> Tensor:
        return x[:, -1]


def build_model(task: Task, layer: Builder, settings: Settings, seed: int) -> Classifier:
    """A seed gives every model the same weights around its layers."""
    labels = task.training.labels
    kind = Forecaster if task.forecasts else Classifier
    outputs = labels.shape[1] if task.forecasts else 1 + int(labels.max())
    torch.manual_seed(seed + LAYER_SEEDS)
    layers = [layer(CHANNELS, settings) for _ in range(DEPTH)]
    torch.manual_seed(seed)
    blocks = [lag.LagSSMBlock(CHANNELS, layer=each) for each in layers]
    model = kind(1, outputs, CHANNELS, blocks, settings.pool, settings.segments)
    model.standardise_for(task.training.sequences, task.training.lengths)
    return model


def summed_loss(outputs: Tensor, labels: Tensor) -> Tensor:
    if labels.is_floating_point():
        return (outputs - labels).square().mean(1).sum()
    return functional.cross_entropy(outputs, labels, reduction="sum")


class TrialRun(Run):
    def __init__(self, model: nn.Module, task: Task, trial: Trial) -> None:
        self.settings = trial.settings
        super().__init__(
            model, task.training, trial.epochs, task.batch_size, trial.settings.rate, trial.seed
        )

    def parameter_groups(self, model: nn.Module, rate: float) -> list[dict[str, Any]]:
        """S4D's A and dt get no decay, which would drag its frequencies to zero."""
        dynamics = [p for name, p in model.named_parameters() if name.endswith(S4D_DYNAMICS)]
        groups = [
            group | {"params": [p for p in group["params"] if all(p is not q for q in dynamics)]}
            for group in super().parameter_groups(model, rate)
        ]
        own_rate = rate * self.settings.s4d_dynamics_share
        return [*groups, {"params": dynamics, "weight_decay": 0.0, "lr": own_rate}]

    def batches(self, generator: torch.Generator) -> Sequence[Tensor]:
        """Rows of like length go together, so that little time is spent on padding."""
        lengths = self.examples.lengths
        if lengths is None:
            return super().batches(generator)
        order = torch.randperm(len(lengths), generator=generator)
        batches = [
            batch
            for rows in order.split(BATCHES_SORTED_TOGETHER * self.batch_size)
            for batch in rows[lengths[rows].argsort(stable=True)].split(self.batch_size)
        ]
        return [batches[i] for i in torch.randperm(len(batches), generator=generator).tolist()]

    def summed_loss(self, outputs: Tensor, labels: Tensor) -> Tensor:
        return summed_loss(outputs, labels)


def evaluate(model: Callable[..., Tensor], examples: Examples) -> tuple[float, float]:
    """The mean loss, and the score: accuracy, or a forecast's root mean square error."""
    outputs, labels = outputs_for(model, examples, batch_size=16), examples.labels
    loss = summed_loss(outputs, labels).item() / len(examples)
    if labels.is_floating_point():
        return loss, loss**0.5
    return loss, share_correct(outputs, labels)


def scores_on_test(model: nn.Module, task: Task) -> dict[str, float]:
    """By the suffix that each adds to the task's name."""
    scores = {"": evaluate(model, task.test)[1]}
    if task.half_rate_test is not None:
        scores["-half-rate"] = evaluate(at_half_rate(model), task.half_rate_test)[1]
        scores["-half-rate-same-dt"] = evaluate(model, task.half_rate_test)[1]
    return scores


def train(trial: Trial, task: Task, checkpoint: Path) -> Outcome:
    """Carries on from `checkpoint` if it exists."""
    model = build_model(task, LAYERS[trial.model], trial.settings, trial.seed)
    run = TrialRun(model, task, trial)
    seconds = 0.0
    if checkpoint.exists():
        extras = lag.load_checkpoint(model, checkpoint)
        run.restore(extras)
        seconds = extras["seconds"].item()
    saved_at = time.process_time()
    for _ in run.steps():
        if time.process_time() - saved_at > SECONDS_BETWEEN_CHECKPOINTS:
            seconds += time.process_time() - saved_at
            extras = run.tensors() | {"seconds": torch.tensor(seconds)}
            lag.save_checkpoint(model, checkpoint, extras)
            saved_at = time.process_time()
    seconds += time.process_time() - saved_at
    return Outcome(
        seconds,
        run.total,
        sum(parameter.numel() for parameter in model.parameters()),
        *evaluate(model, task.validation),
        scores_on_test(model, task) if trial.is_tested else {},
    )
