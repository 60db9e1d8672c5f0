"""Runs one trial on a system: the effect example's loop, with our model or an LSTM."""

import copy
import math
import time
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

import lagssm_torch as lag
from lagssm_torch.capture.fitting import (
    Recipe,
    Trainer,
    build_model,
    crops,
    log_error,
    window_losses,
)
from lagssm_torch.capture.takes import Take

from .systems import AMP_RATE, HOST_RATE, System
from .trial import Outcome, Settings, Trial

OURS, LSTM = "lag-tanh", "lstm"
VALIDATIONS = 20
WINDOWS_IN_A_ROW = 40
# What each further test score adds to the task's name.
AT_HOST_RATE, STREAM_ROUNDING, MODULE_ROUNDING = "-48-khz", "-stream-ppm", "-module-ppm"

LstmState = tuple[Tensor, Tensor]


class Lstm(nn.Module):
    """Its cells start with timescales from `slowest` to 1, as our channels do.

    That is Tallec and Ollivier's initialisation. A `slowest` of 1 leaves torch's own.
    """

    def __init__(self, units: int, slowest: float) -> None:
        super().__init__()
        self.cell, self.head = nn.LSTM(1, units, batch_first=True), nn.Linear(units, 1)
        log_dt = torch.linspace(math.log(slowest), 0, units)
        input_gate, forget_gate, *_ = self.cell.get_parameter("bias_ih_l0").detach().chunk(4)
        input_gate += log_dt
        forget_gate -= log_dt

    def forward(self, x: Tensor, state: LstmState | None = None) -> tuple[Tensor, LstmState]:
        hidden, last = self.cell(x, state)
        return self.head(hidden), last


def model_for(name: str, settings: Settings) -> nn.Module:
    if name == LSTM:
        return Lstm(settings.channels, settings.dt_min)
    return build_model(settings.channels, settings.depth, settings.size, slowest=settings.dt_min)


def truncated_losses(model: nn.Module, takes: Sequence[Take], recipe: Recipe) -> Iterator[Tensor]:
    """As LSTMs are trained: one warm-up serves many windows, and no gradient crosses their ends."""
    # Rows that fill a short take would all be the same.
    span = min(recipe.warm_up + WINDOWS_IN_A_ROW * recipe.window, min(map(len, takes)) * 3 // 4)
    for dry, wet in crops(takes, recipe.batch, span):
        with torch.no_grad():
            state = model(dry[:, : recipe.warm_up])[1]
        for start in range(recipe.warm_up, span, recipe.window):
            window = slice(start, start + recipe.window)
            actual, state = model(dry[:, window].contiguous(), state)
            yield log_error(actual, wet[:, window])
            state = tuple(map(Tensor.detach, state))


@torch.no_grad()
def _response(model: nn.Module, dry: Tensor) -> Tensor:
    """Ours runs on the runtime's engine, as it would ship."""
    if isinstance(model, Lstm):
        return model(dry[None, :, None])[0].flatten()
    return lag.Stream(model)(dry[:, None]).flatten()


def _error(model: nn.Module, system: System, take: Take, speed: float = 1) -> float:
    skipped = round(system.warm_up * speed)
    return float(system.error(_response(model, take.dry)[skipped:], take.wet[skipped:]))


@torch.no_grad()
def _rounding(model: nn.Module, dry: Tensor) -> dict[str, float]:
    """The largest error against float64, in millionths of the largest output."""
    exact = copy.deepcopy(model).double()(dry[None, :, None].double())[0].flatten()
    outputs = {
        STREAM_ROUNDING: _response(model, dry),
        MODULE_ROUNDING: model(dry[None, :, None])[0].flatten(),
    }
    return {
        name: 1e6 * float((output - exact).abs().max() / exact.abs().max())
        for name, output in outputs.items()
    }


def _test_scores(model: nn.Module, system: System) -> dict[str, float]:
    scores = {"": _error(model, system, system.test)}
    if system.host_rate_test is not None:
        speed = HOST_RATE / AMP_RATE  # which changes nothing in an LSTM
        scores[AT_HOST_RATE] = _error(
            lag.resampled(model, speed), system, system.host_rate_test, speed
        )
        if not isinstance(model, Lstm):
            scores |= _rounding(model, system.test.dry)
    return scores


def run(trial: Trial, system: System) -> Outcome:
    """It keeps the weights that validate best. Validation does not count as training time."""
    torch.manual_seed(trial.seed)
    settings, budget = trial.settings, 60 * trial.minutes
    model = model_for(trial.model, settings)
    recipe = Recipe(
        settings.rate,
        settings.matrix_rate,
        settings.weight_decay,
        settings.batch,
        settings.window,
        system.warm_up,
    )
    losses_of = truncated_losses if trial.model == LSTM else window_losses
    best, least = copy.deepcopy(model), math.inf
    seconds, steps, validations, started = 0.0, 0, 0, time.process_time()

    def progress(_steps: int) -> float:
        return seconds / budget

    for _ in Trainer(model, recipe).steps(losses_of(model, system.training, recipe), progress):
        seconds, steps = time.process_time() - started, steps + 1
        if progress(steps) >= min((validations + 1) / VALIDATIONS, 1):
            validations += 1
            if not all(each.isfinite().all() for each in model.parameters()):
                break
            if (error := _error(model, system, system.validation)) < least:
                best, least = copy.deepcopy(model), error
            started = time.process_time() - seconds
    parameters = sum(each.numel() for each in model.parameters())
    scores = _test_scores(best, system) if trial.is_tested else {}
    return Outcome(seconds, steps, parameters, least, least, scores)
