"""Forecasts that need no network."""

import time
from collections.abc import Callable

import torch
from torch import Tensor

from .tasks import YEAR, Task
from .training import evaluate
from .trial import Outcome

Forecast = Callable[[Tensor, None], Tensor]
PENALTIES = (1e-3, 1e-2, 1e-1, 1.0)  # as many as the networks have settings


def seasonal_naive(task: Task) -> tuple[Forecast, int]:
    return lambda past, _: past[:, -YEAR:, 0], 0


def seasonal_naive_with_drift(task: Task) -> tuple[Forecast, int]:
    """Last year again, plus the mean yearly rise over the context."""

    def forecast(past: Tensor, _: None) -> Tensor:
        return past[:, -YEAR:, 0] + (past[:, YEAR:] - past[:, :-YEAR]).mean(1)

    return forecast, 0


def linear(task: Task) -> tuple[Forecast, int]:
    """Ridge regression on the whole context, with the penalty that validates best."""
    x, y = task.training.sequences[..., 0].double(), task.training.labels.double()
    x_mean, y_mean = x.mean(0), y.mean(0)
    covariance, cross = x.T.cov(), (x - x_mean).T @ (y - y_mean) / (len(x) - 1)

    def fit(penalty: float) -> Forecast:
        weights = torch.linalg.solve(covariance + penalty * torch.eye(len(covariance)), cross)
        return lambda past, _: (past[..., 0] - x_mean) @ weights + y_mean

    best = min(map(fit, PENALTIES), key=lambda forecast: evaluate(forecast, task.validation))
    return best, cross.numel() + len(y_mean)


BASELINES: dict[str, Callable[[Task], tuple[Forecast, int]]] = {
    "seasonal-naive": seasonal_naive,
    "seasonal-naive-drift": seasonal_naive_with_drift,
    "linear": linear,
}


def score_baseline(name: str, task: Task) -> Outcome:
    started = time.process_time()
    forecast, parameters = BASELINES[name](task)
    seconds = time.process_time() - started
    test_scores = {"": evaluate(forecast, task.test)[1]}
    return Outcome(seconds, 0, parameters, *evaluate(forecast, task.validation), test_scores)
