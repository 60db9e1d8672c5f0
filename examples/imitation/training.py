"""Trains a model to imitate what a system does to a signal."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import lagssm_torch as lag

from .recordings import Take


@dataclass(frozen=True)
class Recipe:
    learning_rate: float = 0.01
    weight_decay: float = 0.0
    batch: int = 2
    window: int = 4096
    """The samples in a step. If there are several windows, the state carries on."""
    windows: int = 1
    """After so many, each row moves to a new place."""
    warm_up: int = 2000
    """The samples that it then hears before its errors count."""


def build_model(channels: int, depth: int, size: int, slowest: float = 2e-3) -> lag.LagSSMModel:
    """Each channel learns a timescale of its own. They start from `slowest` to 1."""
    basis, dt = lag.bases.Legendre(size), np.geomspace(slowest, 1, channels).tolist()
    return lag.LagSSMModel(1, 1, channels, depth, kind="tanh", basis=basis, dt=dt, learn_dt=True)


def error_share(actual: Tensor, wanted: Tensor) -> Tensor:
    """The error-to-signal ratio, ESR."""
    return (actual - wanted).square().sum() / wanted.square().sum()


def _detached(state: Any) -> Any:
    return tuple(map(Tensor.detach, state)) if isinstance(state, tuple) else state.detach()


def _losses(model: nn.Module, takes: Sequence[Take], recipe: Recipe) -> Iterator[Tensor]:
    span = min(recipe.warm_up + recipe.windows * recipe.window, *map(len, takes))
    places = torch.tensor([len(take) - span + 1 for take in takes])
    # Without it, a silent window would have an endless loss.
    floor = 1e-6 * torch.cat([take.wet for take in takes]).square().mean()
    while True:
        chosen = torch.multinomial(places.double(), recipe.batch, replacement=True).tolist()
        rows = [takes[i][int(torch.randint(int(places[i]), ())) :][:span] for i in chosen]
        dry = torch.stack([row.dry for row in rows])[..., None]
        wet = torch.stack([row.wet for row in rows])[..., None]
        # Cutting the gradient at a window's start misleads slow timescales, so one window keeps it.
        with torch.set_grad_enabled(recipe.windows == 1):
            state = model(dry[:, : recipe.warm_up])[1]
        for start in range(recipe.warm_up, span, recipe.window):
            window = slice(start, start + recipe.window)
            actual, state = model(dry[:, window].contiguous(), state)
            yield (nn.functional.mse_loss(actual, wet[:, window]) + floor).log10()
            state = _detached(state)


def train(
    model: nn.Module, takes: Sequence[Take], recipe: Recipe, progress: Callable[[int], float]
) -> Iterator[int]:
    """Trains until `progress(steps so far)` reaches 1. It yields that count after each step.

    The model is called as nn.LSTM is, on signals whose spread should be about 1.
    """
    matrices = [each for each in model.parameters() if each.ndim > 1]
    others = [each for each in model.parameters() if each.ndim <= 1]
    groups: Any = [{"params": matrices, "weight_decay": recipe.weight_decay}, {"params": others}]
    optimizer = torch.optim.AdamW(groups, weight_decay=0, fused=True)
    for steps, loss in enumerate(_losses(model, takes, recipe)):
        if (done := progress(steps)) >= 1:
            return
        share = min(1, (steps + 1) / 50) * (1 + math.cos(math.pi * done)) / 2
        for group in optimizer.param_groups:
            group["lr"] = share * recipe.learning_rate
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1, foreach=True)
        optimizer.step()
        yield steps + 1


@torch.no_grad()
def absorb_levels(model: lag.LagSSMModel, dry: float, wet: float) -> None:
    """Undoes, within the model, the division of its training signals by these levels."""
    model.encoder.weight.div_(dry)
    for parameter in model.head.parameters():
        parameter.mul_(wet)
