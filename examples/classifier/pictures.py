"""The pictures that a run of the network leaves."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure


def plot_curves(losses: list[float], scores: list[list[float]], path: Path) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2)
    left.plot(range(1, len(losses) + 1), losses, linewidth=0.6)
    left.set(xlabel="step", ylabel="training loss")
    right.plot(*zip(*scores, strict=True), marker="o")
    right.set(xlabel="step", ylabel="held-out accuracy")
    figure.savefig(path, dpi=100)


def plot_bands(layer: Any, untrained: Any, rate: int | None, path: Path) -> None:
    from lagssm_torch import plots  # it imports pyplot, which other runs do not need

    figure = Figure(figsize=(8, 6), layout="constrained")
    plots.plot_bands(layer, untrained, rate, figure.add_subplot())
    figure.savefig(path, dpi=100)
