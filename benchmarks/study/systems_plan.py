"""Our model and an LSTM on real systems, with equal trials and equal minutes of one core."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, product

from .rounds import SEEDS, TUNING_SEED, Done, Round, tuned
from .system_training import LSTM, OURS
from .systems import AMP, SILVERBOX, TANKS
from .trial import Settings, Trial

TASKS = (AMP, SILVERBOX, TANKS)
MODELS = (OURS, LSTM)
# For a trial of tuning, and for a run that is tested.
MINUTES = {AMP: (1.5, 10.0), SILVERBOX: (0.4, 2.0), TANKS: (0.1, 0.1)}
MINUTES_FOR_EACH_SIZE = 2.5

_OURS = Settings(rate=0.01, dt_min=2e-3, dt_max=1, size=2, channels=16, depth=3, weight_decay=0)
_LSTM = Settings(rate=0.02, channels=32, weight_decay=0)
STARTS = {
    (AMP, OURS): replace(_OURS, batch=2, window=4096),
    (AMP, LSTM): replace(_LSTM, batch=16, window=256),
    (SILVERBOX, OURS): replace(_OURS, batch=8, window=512),
    (SILVERBOX, LSTM): replace(_LSTM, batch=16, window=128),
    (TANKS, OURS): replace(_OURS, batch=4, window=256),
    (TANKS, LSTM): replace(_LSTM, batch=8, window=128),
}
# Channels, blocks and states. Like the first, each runs in at most a third of the LSTM's time.
SHAPES = [(16, 2, 6), (16, 3, 1)]
OTHER_SHAPES = [(8, 3, 2), (16, 4, 2), (24, 6, 2)]
OTHER_UNITS = [8, 16, 48]
MORE_STATES = 32  # for the systems other than the amp


def _shaped(settings: Settings, shapes: list[tuple[int, int, int]]) -> list[Settings]:
    return [replace(settings, channels=c, depth=d, size=n) for c, d, n in shapes]


def _scaled(name: str, *factors: float) -> Round:
    def vary(best: Settings) -> list[Settings]:
        value = getattr(best, name)
        return [replace(best, **{name: type(value)(value * factor)}) for factor in factors]

    return vary


def _slowest(*values: float) -> Round:
    return lambda best: [replace(best, dt_min=value) for value in values]


def _rounds(task: str, model: str) -> list[Round]:
    """The LSTM's shape is given, so it has more trials of its rate in place of ours."""
    has_shapes = (task, model) == (AMP, OURS)
    return [
        _slowest(1 if model == LSTM else 5e-4, 2e-3, 2e-2),
        _scaled("rate", 0.5, 2),
        _scaled("batch", 0.5, 2),
        _scaled("window", 0.5, 2),
        lambda best: [replace(best, weight_decay=decay) for decay in (0.01, 0.1)],
        (lambda best: _shaped(best, SHAPES)) if has_shapes else _scaled("rate", 0.7, 1.4),
        lambda best: [replace(best, matrix_rate=rate) for rate in (0.01, 0.03)],
        _scaled("rate", 0.4, 1.7),
    ]


def tuning(task: str, model: str, scale: float, done: Done) -> tuple[list[Trial], Trial | None]:
    minutes = scale * MINUTES[task][0]
    first = Trial("tune", task, model, TUNING_SEED, 0, STARTS[task, model], minutes)
    return tuned(first, _rounds(task, model), done)


def sizes(best: Trial) -> list[Settings]:
    """The tuned model, and others that keep its recipe."""
    if best.model == LSTM:
        return [best.settings, *(replace(best.settings, channels=n) for n in OTHER_UNITS)]
    return [best.settings, *_shaped(best.settings, OTHER_SHAPES)]


def trials(task: str, scale: float, done: Done) -> Iterator[Trial]:
    searches = [tuning(task, model, scale, done) for model in MODELS]
    yield from chain.from_iterable(trials for trials, _ in searches)
    runs = list(product(SEEDS, (best for _, best in searches if best is not None)))
    for seed, best in runs:
        yield (run := replace(best, stage="full", seed=seed, minutes=scale * MINUTES[task][1]))
        if task != AMP and best.model == OURS:
            yield replace(run, stage="size", settings=replace(run.settings, size=MORE_STATES))
    for seed, best in runs if task == AMP else ():
        run = replace(best, stage="size", seed=seed, minutes=scale * MINUTES_FOR_EACH_SIZE)
        yield from (replace(run, settings=settings) for settings in sizes(best))
