"""Which trials to run, in what order, and how earlier ones choose the settings of later ones."""

import statistics
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from . import permuted_plan, signals_plan, systems_plan
from .baselines import BASELINES
from .layers import LAYERS
from .rounds import SEEDS, TUNING_SEED, Done, best_of
from .tasks import FORECAST, IMAGES, PERMUTED, SPEECH
from .trial import Settings, Trial

RATES = (1e-2, 3e-2)
DT_RANGES = ((1e-3, 1e-1), (5e-3, 5e-2))


@dataclass(frozen=True)
class Recipe:
    tuning_epochs: float
    epochs: float
    pool: int
    segments: int = 1


RECIPES = {
    FORECAST: Recipe(5.0, 5.0, pool=4),
    IMAGES: Recipe(0.12, 0.2, pool=4, segments=7),
    SPEECH: Recipe(1.0, 2.0, pool=32),
}
TASKS = [*RECIPES, *signals_plan.TASKS, PERMUTED, *systems_plan.TASKS]


@dataclass(frozen=True)
class FullRuns:
    """Longer ones, for S4D and our best."""

    memories: int
    tuning_epochs: float
    epochs: float
    s4d_on_convolve: bool = False


FULL_RUNS = {IMAGES: FullRuns(1, 1.0, 2.0), SPEECH: FullRuns(2, 8.0, 32.0, s4d_on_convolve=True)}

# One change at a time from the settings that tuning chose, on the images.
VARIATIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "64 states, and 40% more parameters": ("s4d", {"size": 128}),
    "one segment": ("lag-legs", {"segments": 1}),
    "no pooling": ("lag-legs", {"pool": 1}),
    "4 timescales": ("lag-legs", {"timescales": 4}),
    "`C` three times as large": ("lag-legs", {"readout_scale": 3.0}),
    "`C` a third as large": ("lag-legs", {"readout_scale": 1 / 3}),
    "32 states": ("lag-legs", {"size": 32}),
}


def _best_for_each_seed(tuning: list[Trial], done: Done, stage: str, epochs: float) -> list[Trial]:
    """Nothing until the tuning is done."""
    if (best := best_of(tuning, done)) is None:
        return []
    return [replace(best, stage=stage, seed=seed, epochs=epochs) for seed in SEEDS]


@dataclass(frozen=True)
class Plan:
    tasks: tuple[str, ...]
    scale: float = 1.0  # multiplies every run's steps

    def tuning(self, task: str, model: str) -> list[Trial]:
        recipe = RECIPES[task]
        epochs = self.scale * recipe.tuning_epochs
        grid = (
            Settings(rate, *dts, recipe.pool, recipe.segments)
            for rate, dts in product(RATES, DT_RANGES)
        )
        return [Trial("tune", task, model, TUNING_SEED, epochs, settings) for settings in grid]

    def comparison(self, task: str, model: str, done: Done) -> list[Trial]:
        epochs = self.scale * RECIPES[task].epochs
        return _best_for_each_seed(self.tuning(task, model), done, "compare", epochs)

    def finalists(self, task: str, done: Done) -> list[str]:
        """S4D and our best on the validation split, once all are compared."""
        runs = {model: self.comparison(task, model, done) for model in LAYERS}
        if not all(trials and all(trial in done for trial in trials) for trials in runs.values()):
            return []
        ours = sorted(
            (model for model in runs if model.startswith("lag")),
            key=lambda model: statistics.mean(done[trial].validation_loss for trial in runs[model]),
        )
        return ["s4d", *ours[: FULL_RUNS[task].memories]]

    def full_tuning(self, task: str, model: str, done: Done) -> list[Trial]:
        """The rate again, since the one that suits a short run need not suit a long one."""
        full, short = FULL_RUNS[task], self.comparison(task, model, done)[0].settings
        settings = replace(short, s4d_on_convolve=full.s4d_on_convolve)
        epochs = self.scale * full.tuning_epochs
        return [
            Trial("tune", task, model, TUNING_SEED, epochs, replace(settings, rate=rate))
            for rate in RATES
        ]

    def full(self, task: str, model: str, done: Done) -> list[Trial]:
        epochs = self.scale * FULL_RUNS[task].epochs
        return _best_for_each_seed(self.full_tuning(task, model, done), done, "full", epochs)

    def variation(self, name: str, done: Done) -> list[Trial]:
        model, change = VARIATIONS[name]
        return [
            replace(trial, stage="vary", settings=replace(trial.settings, **change))
            for trial in self.comparison(IMAGES, model, done)
        ]

    def short_runs(self, task: str, done: Done) -> Iterator[Trial]:
        """Models take turns, so a slow spell falls on them all."""
        for turn in zip(*(self.tuning(task, model) for model in LAYERS), strict=True):
            yield from turn
        compared = [trial for model in LAYERS for trial in self.comparison(task, model, done)]
        yield from sorted(compared, key=lambda trial: trial.seed)
        if task == FORECAST:
            yield from (Trial("compare", task, name) for name in BASELINES)
        if task == SPEECH:
            for trial, hold in product(self.comparison(task, "lag-legs", done), ("foh", "dirac")):
                yield replace(trial, stage="hold", settings=replace(trial.settings, hold=hold))

    def full_runs(self, task: str, done: Done) -> Iterator[Trial]:
        finalists = self.finalists(task, done)
        for model in finalists:
            yield from self.full_tuning(task, model, done)
        full = [trial for model in finalists for trial in self.full(task, model, done)]
        yield from sorted(full, key=lambda trial: trial.seed)

    def trials(self, done: Done) -> Iterator[Trial]:
        """All that `done` allows so far."""
        for task in self.tasks:
            if task in RECIPES:
                yield from self.short_runs(task, done)
            if task in FULL_RUNS:
                yield from self.full_runs(task, done)
            if task == IMAGES:
                for name in VARIATIONS:
                    yield from self.variation(name, done)
            if task in signals_plan.TASKS:
                yield from signals_plan.trials(task, self.scale, done)
            if task == PERMUTED:
                yield from permuted_plan.trials(self.scale, done)
            if task in systems_plan.TASKS:
                yield from systems_plan.trials(task, self.scale, done)
