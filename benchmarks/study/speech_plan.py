"""Spoken digits: memories on carriers and S4D, with equal trials, minutes and parameters."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, product
from typing import Any

from .layers import CARRIERS
from .rounds import SEEDS, TUNING_SEED, Done, Round, tuned
from .tasks import BY_SPEAKER, TIMED_SPEECH
from .trial import Settings, Trial

TASKS = (TIMED_SPEECH, *BY_SPEAKER)
MODELS = (CARRIERS, "s4d")
TUNING_MINUTES, MINUTES, MINUTES_FOR_EACH_SPEAKER = 2.5, 10.0, 5.0  # of one core

# S4D starts from what the earlier tuning on this task chose for it.
_SHARED = Settings(0.03, 5e-3, 5e-2, pool=32, later_dt_min=5e-3, later_dt_max=5e-2)
STARTS = {
    CARRIERS: replace(_SHARED, size=4, spacing="mel", width=2.0),
    "s4d": replace(_SHARED, s4d_on_convolve=True),
}


def _each(*changes: dict[str, Any]) -> Round:
    return lambda best: [replace(best, **change) for change in changes]


def _values(name: str, *values: Any) -> Round:
    return _each(*({name: value} for value in values))


def _ranges(prefix: str, *ranges: tuple[float, float]) -> Round:
    return _each(*({f"{prefix}dt_min": low, f"{prefix}dt_max": high} for low, high in ranges))


def _shapes(*shapes: tuple[int, int]) -> Round:
    """Channels and size. None has more parameters than S4D has at its start."""
    return _each(*({"channels": channels, "size": size} for channels, size in shapes))


OWN_ROUNDS: dict[str, list[Round]] = {
    CARRIERS: [
        _values("spacing", "linear", "logarithmic"),
        _values("top", 0.25, 0.125),
        _values("width", 1.0, 4.0),
        _each({"warp": "window"}, {"hold": "foh"}),
        _shapes((40, 2), (40, 4), (32, 8)),
    ],
    "s4d": [
        _ranges("", (1e-3, 1e-1), (2e-2, 7e-2)),
        _ranges("", (2e-3, 2e-2), (1e-2, 3e-2)),
        _ranges("", (3e-3, 1e-2), (1e-2, 5e-2)),
        _values("readout_scale", 1 / 3, 3.0),
        _shapes((36, 32), (40, 16), (24, 112)),
    ],
}
SHARED_ROUNDS: list[Round] = [
    _ranges("later_", (2e-2, 2e-1), (5e-2, 5e-1)),
    _values("s4d_dynamics_share", 0.03, 0.3, 1.0),
    _each({"dropout": 0.1}, {"weight_decay": 0.2}),
    lambda best: [replace(best, rate=factor * best.rate) for factor in (0.6, 1.6)],
    _values("skip_scale", 0.0),
]
LATER_ROUNDS: dict[str, list[Round]] = {
    CARRIERS: [
        _each({"top": 0.25}, {"spacing": "mel"}),
        _each({"readout_scale": 3.0}, {"channels": 40}),
    ],
    "s4d": [
        _ranges("", (3e-2, 1e-1), (1.5e-2, 4e-2)),
        _each({"readout_scale": 0.5}, {"channels": 28, "size": 88}),
    ],
}
# As long as the final runs, since longer training can cost accuracy at half the rate.
LONG_ROUND: dict[str, Round] = {
    CARRIERS: _each({}, {"skip_scale": 0.0}, {"skip_scale": 0.0, "top": 0.25}),
    "s4d": _each({}, {"dt_min": 2e-2, "dt_max": 7e-2}, {"s4d_dynamics_share": 0.1}),
}


def _last_short_round(best: Settings) -> list[Settings]:
    return [replace(best, later_dt_min=2e-3, later_dt_max=2e-2), replace(best, rate=2 * best.rate)]


def tuning(model: str, scale: float, done: Done) -> tuple[list[Trial], Trial | None]:
    first = Trial(
        "tune", TIMED_SPEECH, model, TUNING_SEED, 0, STARTS[model], scale * TUNING_MINUTES
    )
    rounds = [_values("rate", 0.01, 0.03), *OWN_ROUNDS[model], *SHARED_ROUNDS]
    short, best = tuned(first, [*rounds, *LATER_ROUNDS[model], _last_short_round], done)
    if best is None:
        return short, None
    long, best = tuned(replace(best, minutes=scale * MINUTES), [LONG_ROUND[model]], done)
    return short + long, best


def trials(task: str, scale: float, done: Done) -> Iterator[Trial]:
    searches = [tuning(model, scale, done) for model in MODELS]
    bests = [replace(best, stage="full") for _, best in searches if best is not None]
    if task == TIMED_SPEECH:
        yield from chain.from_iterable(trials for trials, _ in searches)
        for seed, best in product(SEEDS, bests):
            yield replace(best, seed=seed, minutes=scale * MINUTES)
    else:
        minutes = scale * MINUTES_FOR_EACH_SPEAKER
        yield from (replace(best, task=task, seed=SEEDS[0], minutes=minutes) for best in bests)
