"""Pictures of a memory. Needs matplotlib, the `plot` extra."""

from collections.abc import Iterable

import torch
from torch import Tensor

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
    """How much each age matters, by default as far back as holds 95% of the measure."""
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
    """Basis functions of age, by default the first five."""
    ax, ages = _age_axes(ax), _ages(memory, horizon)
    functions = memory.functions(ages)
    for n in range(min(5, memory.size)) if indices is None else indices:
        ax.plot(ages, functions[n], label=f"n = {n}", linewidth=1)
    ax.legend(fontsize="small")
    return ax


def plot_reconstruction(
    memory: Memory, signal: Tensor, dt: float, hold: str = "zoh", ax: Axes | None = None
) -> Axes:
    """A one-dimensional signal, and what the state after its last sample remembers of it."""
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
