"""The options that define a run, and their defaults for each kind of data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import torch

from .._options import (
    Options,
    flag,
    integer,
    list_of,
    one_of,
    option,
    positive,
    share,
    switch,
    whole_from_0,
    whole_from_1,
    whole_from_2,
)
from .carriers import SPACINGS
from .network import BASES, WARPS, natural_warp

BUILT_IN = ("mnist", "permuted-mnist", "fashion-mnist")


def device(name: Any) -> torch.device:
    try:
        torch.zeros(1, device=name).item()
    except (AssertionError, ImportError, RuntimeError) as error:
        raise ValueError(f"cannot compute on {str(name)!r}: {str(error).splitlines()[0]}") from None
    return torch.device(name)


@dataclass(frozen=True)
class Session(Options):
    """The run."""

    out: Path = option(Path("runs/classifier"), Path, "the run's folder")
    resume: bool = option(False, switch, "go on with the run in --out")
    evaluate: bool = option(False, switch, "only score the run in --out")
    stop_after: int | None = option(None, whole_from_1, "pause after so many steps")
    folds: int | None = option(None, whole_from_2, "cross-validate, in so many parts")
    device: Any = option("cpu", device, "such as cuda or cuda:1")
    data_dir: str | None = option(None, str, "IDX files, for the built-in images")


@dataclass(frozen=True)
class Task(Options):
    """The model."""

    model: str | None = option(
        None, one_of("estimator", "network"), "by default, the estimator for tables of series"
    )
    window: int | None = option(
        None, whole_from_2, "cut recordings into series of so many rows, for the estimator"
    )
    regress: bool = option(False, switch, "the labels are numbers to predict")
    class_weight: str | None = option(
        None, one_of("balanced"), "to weigh rare classes as much as others"
    )
    bands: int = option(0, whole_from_0, "of sound, which has 32; with 0 it is heard raw")
    limit: int | None = option(None, whole_from_1, "use at most so many series in each part")
    seed: int = option(0, integer, "for the weights and the order of series")


@dataclass(frozen=True)
class Network(Options):
    """The network. Sound, recordings and images have defaults of their own."""

    channels: int = option(48, whole_from_1, "its width")
    depth: int = option(2, whole_from_1, "blocks")
    epochs: int | None = option(None, whole_from_1, "7, or more for a small set")
    batch_size: int = option(32, whole_from_1, "over all ranks")
    rate: float = option(2e-2, positive, "the peak learning rate")
    dropout: float = option(0.0, share, "in each block")
    augment: float = option(0.0, share, "how much to vary sound and recordings")
    smoothing: float = option(0.0, share, "of the labels")
    crop: int | None = option(None, whole_from_2, "rows of a recording that it learns to remember")
    pool: int = option(1, whole_from_1, "steps to average after the first block")
    segments: int = option(1, whole_from_1, "parts of a series that the head tells apart")
    front_stride: int | None = option(None, whole_from_1, "samples between reads of the front")
    front_dropout: float = option(0.0, share, "of what is read")
    timing_share: float = option(1.0, positive, "of the rate, for dt and carriers", is_shown=False)


@dataclass(frozen=True)
class Memory(Options):
    """The network's memory."""

    warp: str | None = option(None, one_of(*WARPS), "by default, the one that suits the basis")
    basis: str = option("legendre", one_of(*BASES), "the shapes that describe the past")
    hold: str = option("zoh", one_of("zoh", "foh", "dirac"), "the signal between samples")
    size: int = option(64, whole_from_1, "numbers in each state")
    dt_range: Sequence[float] = option((1e-3, 1e-1), list_of(positive, 2), "of the timescales")
    learn_dt: bool = option(False, switch, "learn the timescales")
    adaptive: bool = option(False, switch, "let the input set the steps")
    carrier: str | None = option(None, one_of(*SPACINGS), "give the first block bands, so spaced")
    band_width: float = option(2.0, positive, "of those, over their spacing")
    band_top: float = option(0.5, positive, "where they end, in cycles a sample")
    learn_carrier: bool = option(False, switch, "learn where they lie")
    front_size: int | None = option(None, whole_from_0, "states of a window on the whole input")


@dataclass(frozen=True)
class Recipe(Task, Network, Memory):
    """All that a checkpoint remembers, and that cannot change while a run goes on."""


# In place of the options' own defaults. Those for sound and recordings were chosen on validation
# data: see docs/results.md.
PRESETS: dict[str, dict[str, Any]] = {
    "mnist": {"epochs": 7},
    "fashion-mnist": {"epochs": 1},
    "permuted-mnist": {
        "front_size": 512,
        "front_dropout": 0.45,
        "size": 1,
        "channels": 256,
        "depth": 3,
        "dropout": 0.1,
        "smoothing": 0.1,
        "batch_size": 256,
        "rate": 3e-3,
        "epochs": 100,
    },
    "sound": {
        "size": 4,
        "learn_dt": True,
        "dt_range": (0.03, 1.0),
        "channels": 48,
        "depth": 2,
        "dropout": 0.1,
        "smoothing": 0.1,
        "augment": 0.25,
    },
    "recordings": {
        "size": 4,
        "learn_dt": True,
        "adaptive": True,
        "channels": 24,
        "depth": 3,
        "augment": 0.2,
    },
}
EPOCHS, FEWEST_STEPS = 7, 300
STEPS = {"sound": 3000, "recordings": 5500}  # that a set gets, if it takes under MOST_EPOCHS
MOST_EPOCHS = 150


def epochs_for(kind: str, examples: int, batch_size: int) -> int:
    steps = math.ceil(examples / batch_size)
    return max(
        EPOCHS, math.ceil(FEWEST_STEPS / steps), min(STEPS.get(kind, 0) // steps, MOST_EPOCHS)
    )


def _refuse(given: Mapping[str, Any], names: Sequence[str], cause: str) -> None:
    for name in names:
        if given.get(name):
            raise ValueError(f"{flag(name)} {cause}")


def recipe_for(kind: str, given: Mapping[str, Any]) -> Recipe:
    """`kind` is "table", "arrays", "sound", "recordings", or the name of built-in images."""
    memory = [each.name for each in fields(Memory)]
    suits_estimator = kind == "table" or given.get("window") or given.get("regress")
    own = {"model": "estimator" if suits_estimator else "network"}
    if kind == "sound" and not given.keys() & memory:
        own["bands"] = 32  # type: ignore[assignment]
    recipe = Recipe.among(given := own | dict(given))
    _refuse(given, ["bands"] * (kind != "sound"), "is for sound")
    _refuse(
        given, ["window"] * (kind != "recordings"), "is for recordings with a label on each row"
    )
    _refuse(given, ["crop"] * (kind != "recordings"), "is for recordings")
    if recipe.model == "estimator":
        names = [*memory, *(each.name for each in fields(Network)), "stop_after"]
        _refuse(given, names, "is for --model network, but got the estimator")
        _refuse(given, ["class_weight"] * recipe.regress, "is for classes, but got --regress")
        if kind == "recordings" and not recipe.window:
            raise ValueError("the estimator takes recordings in windows; give --window, in rows")
        return recipe
    _refuse(given, ["window", "regress"], "is for --model estimator, but got the network")
    preset = PRESETS.get(kind, {}) if kind != "sound" or recipe.bands else {}
    if kind == "recordings":
        _refuse(
            given, ["pool", "segments", "front_size"], "is for whole series, but got recordings"
        )
        if given.keys() & {"warp", "basis", "hold", "carrier"} or (
            recipe.size > 8 and "size" in given
        ):
            preset = preset | {"adaptive": False}  # which needs the default memory
    elif recipe.bands:
        _refuse(given, ["front_size"], "is for raw samples, but got --bands")
    else:
        _refuse(given, ["augment"], "is for recordings, and for sound in bands")
        preset = preset | {"size": 4} if recipe.adaptive else preset
    recipe = Recipe.among(preset | given)
    _refuse(given, ["learn_carrier"] * (not recipe.carrier), f"needs a --carrier among {SPACINGS}")
    _refuse(given, ["front_stride"] * (not recipe.front_size), "needs a --front-size")
    _refuse(given, ["pool"] * (recipe.pool > 1 == recipe.depth), "needs a --depth of 2 or more")
    return replace(recipe, warp=recipe.warp or natural_warp(recipe.basis))
