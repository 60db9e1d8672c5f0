"""The pictures that a run leaves."""

import warnings
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from .._progress import shown
from .report import Report


def plot_curves(losses: list[float], scores: list[list[float]], path: Path) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2)
    left.plot(range(1, len(losses) + 1), losses, linewidth=0.6)
    left.set(xlabel="step", ylabel="training loss")
    right.plot(*zip(*scores, strict=True), marker="o")
    right.set(xlabel="step", ylabel="held-out accuracy")
    figure.savefig(path, dpi=100)


def plot_bands(layer: Any, untrained: Any, rate: int | None, path: Path) -> None:
    from .. import plots  # it imports pyplot, which other runs do not need

    figure = Figure(figsize=(8, 6), layout="constrained")
    plots.plot_bands(layer, untrained, rate, figure.add_subplot())
    figure.savefig(path, dpi=100)


def plot_confusion(report: Report, path: Path) -> None:
    counts, count = report.confusion, len(report.classes)
    shares = counts / counts.sum(1, keepdims=True).clip(1)
    side = 3 + 0.4 * min(count, 25)
    axes = (figure := Figure(figsize=(side + 1, side), layout="constrained")).add_subplot()
    figure.colorbar(
        axes.imshow(shares, cmap="Blues", vmin=0, vmax=1), label="share of the true class"
    )
    axes.set(xlabel="given class", ylabel="true class")
    if count <= 25:
        names = [shown(name)[:24] for name in report.classes]
        axes.set_xticks(range(count), names, rotation=45, ha="right", parse_math=False)
        axes.set_yticks(range(count), names, parse_math=False)
        for row, column in zip(*counts.nonzero(), strict=True):
            colour = "white" if shares[row, column] > 0.5 else "black"
            axes.text(
                column,
                row,
                str(counts[row, column]),
                ha="center",
                va="center",
                color=colour,
                size=7,
            )
    with warnings.catch_warnings(action="ignore"):  # of letters that the font lacks
        figure.savefig(path, dpi=100)
