"""The score that a user would get, beside that of always guessing, and how sure it is."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from .._progress import shown
from ..data.dataset import UNLABELLED, Array, Series
from .recordings import stretches

MOST_LINES = 40


class Outcomes(NamedTuple):
    """For each held-out series, or each labelled row."""

    wanted: Array
    given: Array
    guessed: Array  # by always giving training's commonest class, or its mean
    units: Array  # names the series, or the stretch of one label: what errs as one
    groups: Array


def outcomes_of(
    series: Sequence[Series], given: Sequence[Array], guess: float, fold: int = 0
) -> Outcomes:
    parts = []
    for at, (each, own) in enumerate(zip(series, given, strict=True)):
        labels = np.atleast_1d(each.label)
        kept = labels != UNLABELLED
        units = (fold << 52) + (at << 26) + stretches(labels)
        parts.append(
            [
                labels[kept],
                np.atleast_1d(own)[kept],
                units[kept],
                np.full(kept.sum(), each.group, object),
            ]
        )
    wanted, chosen, units, groups = map(np.concatenate, zip(*parts, strict=True))
    return Outcomes(wanted, chosen, np.full(len(wanted), guess), units, groups)


def interval(is_right: Array, units: Array, groups: Array) -> tuple[float, float]:
    """Wilson's, at 95%, for as many independent trials as the scatter between groups is worth.

    That is the adjustment of Korn and Graubard (1998). Rows of one person tend to err together.
    """
    share, count = is_right.mean(), float(len(is_right))
    for names in (units, groups):
        _, own, sizes = np.unique(names, return_inverse=True, return_counts=True)
        if not 1 < len(sizes) < len(is_right):
            continue
        scatter = (
            np.square(np.bincount(own, is_right - share)).sum()
            / len(own) ** 2
            * len(sizes)
            / (len(sizes) - 1)
        )
        if scatter > 1e-12:
            count = min(
                count,
                share * (1 - share) / scatter * (1.96 / stats.t.ppf(0.975, len(sizes) - 1)) ** 2,
            )
        elif names is units:
            count = len(sizes)
    pull = 1.96**2 / count
    half = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    return float((share + pull / 2 - half) / (1 + pull)), float(
        (share + pull / 2 + half) / (1 + pull)
    )


@dataclass(frozen=True)
class Report:
    """How a classifier did on what was held out. Shares are from 0 to 1."""

    classes: Sequence[str]
    confusion: Array
    """Counts, with a row for each true class and a column for each given one."""
    interval: tuple[float, float]
    guessing: float

    @classmethod
    def of(cls, outcomes: Outcomes, classes: Sequence[str]) -> "Report":
        confusion = np.zeros((len(classes), len(classes)), np.int64)
        np.add.at(confusion, (outcomes.wanted, outcomes.given), 1)
        bounds = interval(outcomes.wanted == outcomes.given, outcomes.units, outcomes.groups)
        return cls(classes, confusion, bounds, float((outcomes.wanted == outcomes.guessed).mean()))

    @property
    def accuracy(self) -> float:
        return float(self.confusion.trace() / self.confusion.sum())

    @property
    def recalls(self) -> dict[str, float]:
        """Of each class that was held out."""
        counts = zip(self.classes, self.confusion.diagonal(), self.confusion.sum(1), strict=True)
        return {name: float(right / count) for name, right, count in counts if count}

    @property
    def balanced_accuracy(self) -> float:
        return float(np.mean(list(self.recalls.values())))

    def __str__(self) -> str:
        recalls, counts = self.recalls, dict(zip(self.classes, self.confusion.sum(1), strict=True))
        worst = set(sorted(self.classes, key=lambda name: recalls.get(name, 2))[:MOST_LINES])
        lines = [
            "  recall  held out  class"
            + f" (the worst {MOST_LINES})" * (len(self.classes) > MOST_LINES)
        ]
        for name in filter(worst.__contains__, self.classes):
            lines.append(
                f"{f'{recalls[name]:.1%}' if name in recalls else '-':>8}{counts[name]:>10}  "
                f"{shown(name)}"
            )
        low, high = self.interval
        lines.append(
            f"balanced accuracy {self.balanced_accuracy:.1%}; always guessing scores "
            f"{self.guessing:.1%}"
        )
        doubt = ": so little was held out that this is uncertain" * (high - low > 0.1)
        lines.append(f"95% interval {low:.1%} to {high:.1%}{doubt}")
        return "\n".join([*lines, f"held-out accuracy {self.accuracy:.2%}"])


@dataclass(frozen=True)
class RegressionReport:
    """Root mean square errors on what was held out."""

    error: float
    interval: tuple[float, float]
    guessing: float

    @classmethod
    def of(cls, outcomes: Outcomes, values: Array) -> "RegressionReport":
        """The interval is a bootstrap over groups, or with under five of those, over series."""
        wanted, units = (
            values[outcomes.wanted],
            outcomes.groups if len(set(outcomes.groups)) > 4 else outcomes.units,
        )
        squares, (_, own) = (
            np.square(outcomes.given - wanted),
            np.unique(units, return_inverse=True),
        )
        sums, sizes, random = np.bincount(own, squares), np.bincount(own), np.random.default_rng(0)
        draws = (random.integers(len(sums), size=len(sums)) for _ in range(400))
        low, high = (
            np.quantile([sums[rows].sum() / sizes[rows].sum() for rows in draws], [0.025, 0.975])
            ** 0.5
        )
        return cls(
            float(squares.mean() ** 0.5),
            (low, high),
            float(np.square(outcomes.guessed - wanted).mean() ** 0.5),
        )

    def __str__(self) -> str:
        return (
            f"always guessing the mean errs by {self.guessing:.4g}\n"
            f"95% interval {self.interval[0]:.4g} to {self.interval[1]:.4g}\n"
            f"held-out root mean square error {self.error:.4g}"
        )
