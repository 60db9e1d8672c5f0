"""Reads a signal back from irregular samples with a gap, with and without their timestamps."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import lagssm_torch as lag


def signal(times: torch.Tensor) -> torch.Tensor:
    return torch.sin(5 * times) + 0.5 * torch.sin(11 * times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/irregular.png"))
    out = parser.parse_args().out
    torch.manual_seed(0)
    times = (4 * torch.rand(500).sqrt()).sort().values  # denser as time goes on
    times = times[(times < 2.6) | (times > 3.0)]
    u, steps = signal(times).view(1, -1, 1), times.diff(prepend=torch.zeros(1)).view(1, -1)

    layer = lag.LagSSMLayer(1, lag.warps.Exponential(rate=0.5), dt=1.0)  # so steps are in seconds
    states = {
        "with timestamps": layer.encode(u, steps=steps),
        "ignoring them": layer.encode(u, steps=steps.mean().expand_as(steps)),
    }
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    ax = figure.add_subplot(xlabel="time")
    ax.axvspan(2.6, 3.0, color="0.93", label="gap")
    ax.plot(times, u.flatten(), ".", color="0.5", markersize=4, label="samples")
    grid = torch.linspace(0, times[-1].item(), 1000)
    for name, state in states.items():
        error = (layer.memory.reconstruct(state, times[-1] - times) - u.flatten()).norm() / u.norm()
        ax.plot(grid, layer.memory.reconstruct(state, grid[-1] - grid).flatten(), label=name)
        print(f"{name}: relative error {error:.2f} at the samples")
    figure.legend(loc="outside upper center", ncols=4)
    out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out, dpi=100)


if __name__ == "__main__":
    main()
