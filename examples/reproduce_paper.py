"""Reproduces the tables and figures of "Lag Operator SSMs" (Tomonaga, Doya and Murata, 2026)."""

import argparse
from pathlib import Path

import scipy.linalg
import torch
from matplotlib.figure import Figure
from torch import Tensor

import lagssm_torch as lag

STEPS = [1e-4, 1e-3, 1e-2, 1e-1]
SIZES = [10, 30, 50]
PAPER = {
    1: [7.85e-12, 3e-11, 1.52e-9, 4.24e-5],
    2: [2.26e-14, 3.69e-13, 5.26e-12],
    3: [5.95e-5, 0.0257, 0.334, 0.955],
}


def legs(size: int) -> lag.Memory:
    return lag.Memory(lag.warps.Exponential(), lag.bases.Legendre(size))


def hippo(size: int) -> tuple[Tensor, Tensor]:
    n = torch.arange(size, dtype=torch.float64)
    r = (2 * n + 1).sqrt()
    return -r.outer(r).tril(-1) - (n + 1).diag(), r


def bilinear(size: int, dt: float) -> tuple[Tensor, Tensor]:
    (G, b), identity = hippo(size), torch.eye(size)
    inverse = (identity - dt / 2 * G).inverse()
    return inverse @ (identity + dt / 2 * G), dt * inverse @ b


def expm(matrix: Tensor) -> Tensor:
    return torch.from_numpy(scipy.linalg.expm(matrix.numpy()))


def diff(first: Tensor, second: Tensor) -> float:
    return ((first - second).norm() / first.norm()).item()


def tables() -> dict[int, list[float]]:
    memory = legs(64)
    return {
        1: [diff(memory.lag_matrix(dt), expm(dt * memory.lag_generator())) for dt in STEPS],
        2: [diff(hippo(n)[0], -(legs(n).lag_generator() + torch.eye(n)).T) for n in SIZES],
        3: [diff(bilinear(64, dt)[0], memory.discretize(dt)[0]) for dt in STEPS],
    }


def shifted_basis(path: Path, n: int = 63, dt: float = 1e-3) -> None:
    """The paper sums along a row of A_Δ. It is column n that holds the shifted function."""
    memory, ages = legs(64), torch.linspace(0, 0.03, 1500, dtype=torch.float64)
    psi, growth = memory.functions(ages), torch.tensor(dt, dtype=torch.float64).exp()
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    ax = figure.add_subplot(
        xlabel="time s, with t = 3", title=f"Basis function {n}, shifted by Δ = {dt}", ylim=(-8, 14)
    )
    ax.plot(3 - ages, psi[n], color="black", label="at t")
    ax.plot(3 - ages, growth * memory.lag_matrix(dt)[:, n] @ psi, label="backward, at t - Δ")
    ax.plot(3 - ages, memory.discretize(dt)[0][n] @ psi, label="forward, at t + Δ")
    ax.legend()
    figure.savefig(path, dpi=100)


def lorenz_x(steps: int = 1000, dt: float = 0.01) -> Tensor:
    x, y, z, values = 1.0, 1.0, 8.0, []
    for _ in range(steps):
        values.append(x)
        x, y, z = x + dt * 10 * (y - x), y + dt * (x * (28 - z) - y), z + dt * (x * y - 8 / 3 * z)
    return torch.tensor(values, dtype=torch.float64)


def read_backs(signal: Tensor, dt: float = 0.01) -> dict[str, Tensor]:
    """The history in the last state: ours, and HiPPO-LegS's under two discretisations."""
    memory, (G, b) = legs(64), hippo(64)
    A, B = memory.discretize(dt)
    states = {
        "lag operator": torch.ops.lagssm.encode(signal.view(1, -1, 1), A[None], B[None])[0, 0]
    }
    exact = expm(dt * G), torch.linalg.solve(G, expm(dt * G) @ b - b)
    for name, (A, B) in {"bilinear": bilinear(64, dt), "zoh": exact}.items():
        states[name] = torch.zeros_like(b)
        for sample in signal:
            states[name] = A @ states[name] + B * sample
    ages = dt * torch.arange(len(signal), dtype=torch.float64).flip(0)
    return {name: memory.reconstruct(state, ages) for name, state in states.items()}


def lorenz(path: Path) -> None:
    signal, times = lorenz_x(), 0.01 * torch.arange(1, 1001)
    print("\nLorenz63: MSE against HiPPO-LegS's reconstruction. The paper has 5.76e-07,")
    print("but does not say how it scaled the signal or discretised the baseline.")
    scalings = {
        "raw": signal,
        "standardised": (signal - signal.mean()) / signal.std(),
        "max 1": signal / signal.abs().max(),
    }
    for scaling, scaled in scalings.items():
        ours, *baselines = read_backs(scaled).values()
        print(
            "  {:<13} bilinear {:.2e}   zoh {:.2e}".format(
                scaling, *((ours - x).square().mean() for x in baselines)
            )
        )

    figure, histories = Figure(figsize=(8, 3.2), layout="constrained"), read_backs(signal)
    ax = figure.add_subplot(xlabel="time", title="Lorenz63, read back from 64 numbers at t = 10")
    ax.plot(times, signal, color="0.75", linewidth=2.5, label="signal")
    ax.plot(times, histories["lag operator"], label="lag operator")
    ax.plot(times, histories["bilinear"], linestyle="--", label="HiPPO-LegS, bilinear")
    ax.plot(
        times,
        20 * legs(64).measure(times.flip(0)),
        color="black",
        linestyle=":",
        label="measure x 20",
    )
    ax.legend(ncols=2, fontsize="small")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/paper"))
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    titles = {
        1: "A_Δ against expm(Δ A_gen)",
        2: "A_HiPPO against -(A_gen + I)^T",
        3: "bilinear HiPPO against the exact step",
    }
    for number, values in tables().items():
        print(f"Table {number}: {titles[number]}")
        columns = [f"N = {n}" for n in SIZES] if number == 2 else [f"Δ = {dt}" for dt in STEPS]
        for column, ours, theirs in zip(columns, values, PAPER[number], strict=True):
            print(f"  {column:<11} ours {ours:.2e}   paper {theirs:.2e}")
    shifted_basis(out / "shifted_basis.png")
    lorenz(out / "lorenz.png")
    print(f"wrote {out}")


if __name__ == "__main__":
    main()
