"""Pictures of a memory, and of a layer's bands. Needs matplotlib, the `plot` extra."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .layer import LagSSMLayer
from .memory import Memory

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ModuleNotFoundError as error:
    raise ImportError("lagssm_torch.plots needs matplotlib: pip install matplotlib") from error


def _ages(memory: Memory, horizon: float | None) -> Tensor:
    if horizon is None:
        horizon = 1.1 * memory.warp.age(torch.tensor([0.05], dtype=torch.float64)).item()
    return torch.linspace(0, horizon, 2000, dtype=torch.float64)


def _age_axes(ax: Axes | None) -> Axes:
    ax = ax or plt.subplots()[1]
    ax.set_xlabel("age")
    ax.xaxis.set_inverted(True)  # so that time runs left to right
    return ax


def plot_measure(memory: Memory, horizon: float | None = None, ax: Axes | None = None) -> Axes:
    """Draws how much each age matters.

    Args:
        memory: such as `layer.memory`.
        horizon: the oldest age to draw; by default, that within which 95% of the measure lies.
        ax: the axes to draw in; by default, new ones.
    """
    ax, ages = _age_axes(ax), _ages(memory, horizon)
    ax.plot(ages, memory.measure(ages))
    ax.set_ylabel("measure")
    return ax


def plot_basis(
    memory: Memory,
    indices: Iterable[int] | None = None,
    horizon: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws basis functions against age.

    Args:
        memory: such as `layer.memory`.
        indices: which functions; by default, the first five.
        horizon: the oldest age to draw; by default, that within which 95% of the measure lies.
        ax: the axes to draw in; by default, new ones.
    """
    ax, ages = _age_axes(ax), _ages(memory, horizon)
    functions = memory.functions(ages)
    for n in range(min(5, memory.size)) if indices is None else indices:
        ax.plot(ages, functions[n], label=f"n = {n}", linewidth=1)
    ax.legend(fontsize="small")
    return ax


def plot_reconstruction(
    memory: Memory, signal: Tensor, dt: float, hold: str = "zoh", ax: Axes | None = None
) -> Axes:
    """Draws a signal, and what the state after its last sample remembers of it.

    Args:
        memory: such as `layer.memory`.
        signal: (length,).
        dt: the age of one sample.
        hold: "zoh", "foh" or "dirac".
        ax: the axes to draw in; by default, new ones.
    """
    if signal.dim() != 1:
        raise ValueError(f"signal must have one dimension, got shape {tuple(signal.shape)}")
    signal = signal.detach().to("cpu", torch.float64)
    A, B = memory.discretize(dt, hold)
    state = torch.ops.lagssm.encode(signal.reshape(1, -1, 1), A[None], B[None])[0, 0]
    # Under zoh a sample stands for the middle of its step, and otherwise for the end.
    ages = dt * (torch.arange(len(signal), dtype=torch.float64).flip(0) + 0.5 * (hold == "zoh"))
    ax = _age_axes(ax)
    ax.plot(ages, signal, color="0.7", linewidth=2.5, label="signal")
    ax.plot(
        ages,
        memory.reconstruct(state, ages) * (dt if hold == "dirac" else 1),
        linewidth=1,
        label="read back",
    )
    ax.legend(fontsize="small")
    return ax


@torch.no_grad()
def plot_bands(
    layer: LagSSMLayer,
    before: LagSSMLayer | None = None,
    sample_rate: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws each channel's gain as a ridge, scaled to its peak, with its carrier as a dot.

    D is left out, since it adds the same at every frequency.

    Args:
        layer: the layer to draw.
        before: another to draw in grey, such as a copy from before training.
        sample_rate: if given, frequencies are in Hz.
        ax: the axes to draw in; by default, new ones.
    """
    if before is not None and before.channels != layer.channels:
        raise ValueError(f"before must have {layer.channels} channels too, got {before.channels}")
    ax = ax or plt.subplots()[1]
    unit, rows = sample_rate or 1, torch.arange(layer.channels)
    for each, colour, label in ((before, "0.7", "before"), (layer, "C0", "after")):
        if each is None:
            continue
        centres = torch.zeros(0) if each.carrier is None else each.carrier.cpu()
        # With the carriers, so that no narrow band falls between two points.
        frequencies = torch.cat([torch.linspace(0, 0.5, 500), centres]).sort().values
        gains = (each.frequency_response(frequencies) - each.D[:, None]).abs().cpu()
        ridges = rows[:, None] + 0.9 * gains / gains.amax(1, keepdim=True).clamp(min=1e-30)
        ax.plot(unit * frequencies, ridges.T, color=colour, linewidth=0.8)[0].set_label(label)
        if len(centres):
            ax.plot(unit * centres[rows * len(centres) // len(rows)], rows, ".", color=colour)
    ax.set(xlabel="Hz" if sample_rate else "cycles a sample", ylabel="channel")
    if before is not None:
        ax.legend(fontsize="small")
    return ax
