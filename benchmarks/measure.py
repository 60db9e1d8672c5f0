"""What every case shares: inputs, the work to time, and a check that methods agree."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import peers
import torch
from timing import Work, medians
from torch import Tensor, nn

import lagssm_torch as lag

Shape = tuple[int, int, int]
SHAPES: list[Shape] = [(32, 128, 1024), (8, 128, 4096), (4, 64, 16384)]  # batch, channels, length
OURS = "lagssm"
CALLS: dict[str, dict[str, Any]] = {"no state": {"return_state": False}, "state out": {}}


@dataclass(frozen=True)
class Settings:
    device: str
    rounds: int
    bilinear: Path
    latency: Path


@dataclass(frozen=True)
class Result:
    work: str
    shape: Shape
    nanoseconds: dict[str, float]
    """Per sample, by method."""
    note: str = ""


def signal(shape: Shape, device: str, time_inner: bool = False) -> Tensor:
    u = torch.randn(shape, device=device).transpose(1, 2)
    return u if time_inner else u.contiguous()


def inference(function: Callable[..., object], *arguments: object, **options: Any) -> Work:
    return torch.no_grad()(lambda: function(*arguments, **options))


def training(module: nn.Module, u: Tensor, **options: Any) -> Work:
    """Forward, then the gradients of the input and every parameter.

    Our C, dt and carriers keep moving, as in training, so nothing made from them can be reused.
    """
    u, seed = u.detach().requires_grad_(), torch.randn_like(u)
    learned: dict[str, Tensor] = {
        name: value for name, value in module.named_parameters() if value.requires_grad
    }
    if isinstance(steps := options.get("steps"), Tensor) and steps.requires_grad:
        learned["steps"] = steps
    is_ours = isinstance(module, lag.LagSSMLayer)
    moving = [
        value.detach().view(len(value), -1)[:, 0]
        for name, value in learned.items()
        if name.endswith("log_dt") or (is_ours and name in ("C", "C_reverse", "carrier_shift"))
    ]

    def work() -> object:
        for value in moving:
            value.add_(1e-5)
        y = module(u, **options)
        return torch.autograd.grad(
            y[0] if isinstance(y, tuple) else y, [u, *learned.values()], seed, allow_unused=True
        )

    return work


PASSES: dict[str, Callable[..., Work]] = {"forward": inference, "forward + backward": training}


def require_close(ours: Tensor, theirs: Tensor, tolerance: float = 1e-4) -> None:
    error = ((ours - theirs).norm() / theirs.norm()).item()
    if not error < tolerance:
        raise RuntimeError(f"methods that should agree differ by {error:.1e}, over {tolerance}")


@torch.no_grad()
def fft_twin(layer: lag.LagSSMLayer, u: Tensor) -> peers.ReadyFFT:
    """Its kernel comes from powers of A in float64, not from our kernels."""
    length, responses, power = u.shape[1], layer.B.unsqueeze(2), layer.A
    while responses.shape[2] < min(length, 256):
        responses, power = torch.cat([responses, power @ responses], 2), power @ power
    readouts, taps = layer.C.double().unflatten(0, (len(power), -1)), []
    for _ in range(0, length, responses.shape[2]):
        taps.append((readouts @ responses).flatten(0, 1))
        readouts = readouts @ power
    kernel = torch.cat(taps, 1)[:, :length]
    kernel[:, 0] += layer.D
    twin = peers.ReadyFFT(kernel.float())
    require_close(layer(u, return_state=False)[0], twin(u))
    return twin


def timed(work: str, shape: Shape, methods: dict[str, Work], settings: Settings) -> Result:
    samples = shape[0] * shape[1] * shape[2]
    seconds = medians(methods, settings.rounds)
    return Result(work, shape, {name: 1e9 * s / samples for name, s in seconds.items()})
