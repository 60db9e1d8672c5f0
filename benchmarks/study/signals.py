"""Three tasks, each made for one memory before any model was trained on it.

All are 1,024 samples long, and their last 512 are scored. Targets have unit variance.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from lagssm_torch.classify.batches import Examples

from .tasks import Task

LENGTH, SCORED = 1024, 512
SPLITS = (2048, 128, 128)
Signal = Callable[[int, torch.Generator], tuple[Tensor, Tensor]]


def _noise(count: int, generator: torch.Generator, shortest_period: int) -> Tensor:
    """Of unit variance, with a flat spectrum down to that period and nothing faster."""
    span = 8 * LENGTH  # so that it does not repeat within a row
    spectrum = torch.fft.rfft(torch.randn(count, span, generator=generator))
    kept = span // shortest_period
    return (
        torch.fft.irfft(spectrum[:, : kept + 1], span)[:, :LENGTH] * (span / (2 * kept + 1)) ** 0.5
    )


def delayed_noise(count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Noise with periods down to 32, as it was 250 samples ago."""
    noise = _noise(count, generator, 32)
    return noise, noise.roll(250, 1)


def sustained_tones(count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Three of 15 harmonics of a period of 128, in as much noise: the tones 50 samples on."""
    harmonics = 1 + torch.rand(count, 15, generator=generator).argsort(1)[:, :3, None]
    phases = torch.rand(count, 3, 1, generator=generator)
    turns = harmonics * torch.arange(LENGTH + 50) / 128 + phases
    tones = torch.sin(2 * torch.pi * turns).sum(1) / 1.5**0.5
    return tones[:, :LENGTH] + torch.randn(count, LENGTH, generator=generator), tones[:, 50:]


def trend_and_detail(count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Slow noise plus fast noise: the slow part 400 samples ago, plus the fast part 10 ago."""
    slow, fast = _noise(count, generator, 400), _noise(count, generator, 6)
    return slow + fast, (slow.roll(400, 1) + fast.roll(10, 1)) / 2**0.5


SIGNALS: dict[str, Signal] = {
    "delayed-noise": delayed_noise,
    "sustained-tones": sustained_tones,
    "trend-and-detail": trend_and_detail,
}


def tracking(name: str) -> Task:
    generator = torch.Generator().manual_seed(0)
    drawn = (SIGNALS[name](count, generator) for count in SPLITS)
    training, validation, test = (Examples(u[..., None], y[:, -SCORED:]) for u, y in drawn)
    return Task(training, validation, test, batch_size=8, tracks=True)
