"""The data, the models and the banks that series.py compares."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import aeon.datasets
import numpy as np
import pandas as pd
from aeon.classification.convolution_based import MiniRocketClassifier, MultiRocketClassifier
from aeon.transformations.collection.convolution_based import MiniRocket

import lagssm_torch as lag
from lagssm_torch import bases, warps
from lagssm_torch.estimators import LagClassifier
from lagssm_torch.estimators.bank import Array
from lagssm_torch.estimators.ridge import fit_ridge


@dataclass(frozen=True)
class Split:
    train: Array
    train_labels: Array
    test: Array
    test_labels: Array

    def changed(self, change: Callable[[Array], Array]) -> "Split":
        """`change` takes a table with one feature of one series in each row."""
        train, test = (
            change(X.reshape(-1, X.shape[-1])).reshape(X.shape) for X in (self.train, self.test)
        )
        return replace(self, train=train, test=test)

    def has_nan(self) -> bool:
        return bool(np.isnan(self.train).any() or np.isnan(self.test).any())


def read_sets(folder: Path) -> dict[str, Split]:
    sets = {}
    for path in sorted(folder.glob("*_TRAIN.tsv")):
        name = path.name.removesuffix("_TRAIN.tsv")
        train, test = np.loadtxt(path), np.loadtxt(folder / f"{name}_TEST.tsv")
        sets[name] = Split(train[:, 1:].copy(), train[:, 0], test[:, 1:].copy(), test[:, 0])
    if not sets:
        raise SystemExit(f"error: {folder} has no NAME_TRAIN.tsv")
    return sets


def bundled_set(name: str) -> Split:
    """One that comes with aeon, as (count, features, length), padded with NaN."""
    folder = Path(aeon.datasets.__file__).parent / "data" / name
    (train, train_labels), (test, test_labels) = (
        aeon.datasets.load_from_ts_file(str(folder / f"{name}_{part}.ts"))
        for part in ("TRAIN", "TEST")
    )
    padded = np.full((len(train) + len(test), len(train[0]), _longest([*train, *test])), np.nan)
    for place, series in zip(padded, [*train, *test], strict=True):
        place[:, : series.shape[1]] = series
    return Split(padded[: len(train)], train_labels, padded[len(train) :], test_labels)


def _longest(rows: list[Array]) -> int:
    return max(row.shape[1] for row in rows)


class MiniRocketOnOurRidge:
    """Tells the gain of our features from that of our quicker ridge."""

    def __init__(self, seed: int) -> None:
        self.transformer = MiniRocket(random_state=seed)

    def fit(self, X: Array, labels: Array) -> Self:
        self.classes = np.unique(labels)
        targets = 2.0 * (labels[:, None] == self.classes) - 1
        self.ridge = fit_ridge(self.transformer.fit_transform(X[:, None]), targets)
        return self

    def predict(self, X: Array) -> Array:
        scores = self.transformer.transform(X[:, None]) @ self.ridge.coefficients.T
        return self.classes[(scores + self.ridge.intercept).argmax(1)]


Make = Callable[[int], Any]
OURS, PEER = "LagClassifier", "MiniRocket"
MODELS: dict[str, Make] = {
    OURS: lambda seed: LagClassifier(layout="features_first", random_state=seed),
    PEER: lambda seed: MiniRocketClassifier(random_state=seed),
    "MiniRocket, our ridge": MiniRocketOnOurRidge,
}
LARGER_PEER = "MultiRocket"
ALL_MODELS = MODELS | {LARGER_PEER: lambda seed: MultiRocketClassifier(random_state=seed)}


def _lines(X: Array) -> Array:
    return pd.DataFrame(X).interpolate(axis=1, limit_direction="both").to_numpy(copy=True)


def _held(X: Array) -> Array:
    return pd.DataFrame(X).ffill(axis=1).bfill(axis=1).to_numpy(copy=True)


def _stretched(X: Array) -> Array:
    """Each series, up to its last sample, to the full length."""
    known = [np.flatnonzero(~np.isnan(row)) for row in X]
    return np.array(
        [
            np.interp(np.linspace(0, steps[-1], len(row)), steps, row[steps])
            for row, steps in zip(X, known, strict=True)
        ]
    )


PREPARATIONS: dict[str, Callable[[Split], Split]] = {
    "lines": lambda split: split.changed(_lines),
    "held": lambda split: split.changed(_held),
    "zeros": lambda split: split.changed(np.nan_to_num),
    "stretched": lambda split: split.changed(_stretched),
}

WINDOW = lag.Memory(warps.Window(), bases.Legendre(8))
LEGS = lag.Memory(warps.Exponential(), bases.Legendre(8))
OTHER_MEMORIES = {
    "power law": lag.Memory(warps.PowerLaw(2.0), bases.Legendre(8)),
    "Fourier window": lag.Memory(warps.Window(), bases.Fourier(9)),
    "Laguerre": lag.Memory(warps.Exponential(), bases.Laguerre(8)),
    "multi-resolution": lag.Memory(warps.Exponential(), bases.MultiResolution([2, 0.5], [4, 4])),
    "frequency-preserving": lag.Memory(warps.PiecewiseLinear(), bases.FrequencyPreserving(4)),
}
BANKS: dict[str, dict[str, Any]] = {
    "the default: 80 of window and LegS": {},
    "window alone": {"memories": [WINDOW]},
    "LegS alone": {"memories": [LEGS]},
    **{
        f"window, LegS and {name}": {"memories": [WINDOW, LEGS, memory]}
        for name, memory in OTHER_MEMORIES.items()
    },
    **{f"{count} memories": {"n_memories": count} for count in (32, 160)},
}
