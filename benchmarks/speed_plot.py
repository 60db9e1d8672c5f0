"""Time against length and against N."""

from collections.abc import Callable
from pathlib import Path

from layer_cases import WITH_STATE
from matplotlib.figure import Figure
from measure import OURS, PASSES, SHAPES, Result

LINES = {
    "FFT": ("FFT convolution, ready spectrum", "0.45"),
    WITH_STATE: ("layer(u)", "C0"),
    OURS: ("layer(u, return_state=False)", "C3"),
}


def length_of(result: Result) -> int | None:
    return result.shape[2] if result.work.startswith("by length") else None


def size_of(result: Result) -> int | None:
    name = result.work.partition(",")[0]
    return int(name[2:]) if name.startswith("N=") and result.shape == SHAPES[0] else None


SWEEPS: dict[str, Callable[[Result], int | None]] = {
    "length (N = 64, 64 channels, 4 M samples)": length_of,
    "state size N (32 x 128 x 1024)": size_of,
}


def plot(results: list[Result], title: str, path: Path) -> None:
    """Draws nothing unless both sweeps were run."""
    if not all(any(map(position, results)) for position in SWEEPS.values()):
        return
    figure = Figure(figsize=(9, 6), layout="constrained")
    axes = figure.subplots(2, 2, sharex="col", sharey="row")
    for row, kind in zip(axes, PASSES, strict=True):
        for ax, position in zip(row, SWEEPS.values(), strict=True):
            points = {
                x: each.nanoseconds
                for each in results
                if (x := position(each)) and each.work.endswith(kind)
            }
            for method, (label, colour) in LINES.items():
                times = [point[method] for point in points.values()]
                ax.plot(list(points), times, "o-", color=colour, label=label)
            ax.set_xscale("log", base=2)
            ax.set_xticks(list(points), [f"{x:,}" for x in points])
            ax.grid(alpha=0.3)
        row[0].set(ylabel=f"{kind}, ns a sample", ylim=(0, None))
    for ax, label in zip(axes[1], SWEEPS, strict=True):
        ax.set_xlabel(label)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle(title)
    figure.savefig(path, dpi=100)
