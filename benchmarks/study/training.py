"""Runs one trial: the example's backbone and loop, with the sequence layer swapped."""

import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

import lagssm_torch as lag
from lagssm_torch.classify.batches import Examples
from lagssm_torch.classify.loop import Run, outputs_for, share_correct

from .layers import ALL_LAYERS, at_half_rate
from .models import build_model
from .tasks import Task
from .trial import Outcome, Trial

SECONDS_BETWEEN_CHECKPOINTS = 60
BATCHES_SORTED_TOGETHER = 32
S4D_DYNAMICS = ("inner.0.log_dt", "front.layer.log_dt", ".log_damping", ".frequency")
TICKS = 2000  # of the schedule, in a run that has minutes in place of epochs


def summed_loss(outputs: Tensor, labels: Tensor, smoothing: float = 0.0) -> Tensor:
    if labels.is_floating_point():
        return (outputs - labels).square().mean(1).sum()
    return functional.cross_entropy(outputs, labels, reduction="sum", label_smoothing=smoothing)


class TrialRun(Run):
    def __init__(self, model: nn.Module, task: Task, trial: Trial) -> None:
        self.settings = settings = trial.settings
        self.budget = 60 * trial.minutes
        self.seconds = 0.0
        examples = (task.final_training if trial.is_tested else None) or task.training
        epochs = TICKS / math.ceil(len(examples) / task.batch_size) if self.budget else trial.epochs
        super().__init__(
            model,
            examples,
            epochs,
            task.batch_size,
            settings.rate,
            trial.seed,
            settings.smoothing,
            settings.s4d_dynamics_share,
        )

    def is_done(self) -> bool:
        return self.seconds >= self.budget if self.budget else super().is_done()

    def advance_schedule(self) -> None:
        if not self.budget:
            return super().advance_schedule()
        while self.schedule.last_epoch < min(
            self.seconds / self.budget * self.total, self.total - 1
        ):
            self.schedule.step()

    def timing_parameters(self, model: nn.Module) -> list[nn.Parameter]:
        """S4D's A is among them, since decay would drag its frequencies to zero."""
        return [p for name, p in model.named_parameters() if name.endswith(S4D_DYNAMICS)]

    def parameter_groups(self, model: nn.Module, rate: float) -> list[dict[str, Any]]:
        groups = super().parameter_groups(model, rate)
        groups[0]["weight_decay"] = self.settings.weight_decay
        return groups

    def batches(self, generator: torch.Generator) -> Sequence[Tensor]:
        """Rows of like length go together, so that little time is spent on padding."""
        lengths = getattr(self.examples, "lengths", None)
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
        return summed_loss(outputs, labels, self.smoothing)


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
    model = build_model(task, ALL_LAYERS[trial.model], trial.settings, trial.seed)
    run = TrialRun(model, task, trial)
    if checkpoint.exists():
        extras = lag.load_checkpoint(model, checkpoint)
        run.seconds = extras["seconds"].item()
        run.restore(extras)
    clock = time.process_time if trial.cores == 1 else time.perf_counter
    started, saved_at = clock() - run.seconds, run.seconds
    for _ in run.steps():
        run.seconds = clock() - started
        if run.seconds - saved_at > SECONDS_BETWEEN_CHECKPOINTS:
            extras = run.tensors() | {"seconds": torch.tensor(run.seconds)}
            lag.save_checkpoint(model, checkpoint, extras)
            saved_at = run.seconds
    return Outcome(
        run.seconds,
        len(run.losses),
        sum(parameter.numel() for parameter in model.parameters() if parameter.requires_grad),
        *evaluate(model, task.validation),
        scores_on_test(model, task) if trial.is_tested else {},
    )
