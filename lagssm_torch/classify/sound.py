"""Sound as frames of the energy in bands, at a level that does not depend on the recording's."""

from collections.abc import Sequence
from itertools import groupby

import torch
from torch import Tensor, nn

from .._progress import progress
from ..band_energy import BandEnergy
from ..data.dataset import Series

FLOOR = 1e-5  # of the loudest band so far
BATCH_SAMPLES = 2**19


@torch.no_grad()
def in_frames(clips: Sequence[Series], energy: BandEnergy) -> list[Series]:
    """Clips of one rate and of like length run together."""
    order = sorted(range(len(clips)), key=lambda at: (clips[at].rate, -len(clips[at].values)))
    batches: list[list[int]] = []
    for _, places in groupby(order, lambda at: clips[at].rate):
        own = list(places)
        while own:
            count = max(1, BATCH_SAMPLES // len(clips[own[0]].values))
            batches.append(own[:count])
            own = own[count:]
    framed = list(clips)
    for batch in progress(batches, "bands", len(batches)):
        waves = [torch.tensor(clips[at].values[:, 0], dtype=torch.float32) for at in batch]
        sound = nn.utils.rnn.pad_sequence(waves, batch_first=True)
        frames, counts = energy(sound, [len(wave) for wave in waves], clips[batch[0]].rate)
        for at, row, count in zip(batch, frames.numpy(), counts.tolist(), strict=True):
            framed[at] = clips[at]._replace(values=row[:count], times=None)
    return framed


def levelled(frames: Tensor) -> Tensor:
    """From about -2 to 2, by the loudest band so far. That needs no later frame.

    Each band is averaged with its neighbours, which hides the harmonics of one speaker's pitch.
    """
    peak = frames.amax(-1, keepdim=True).cummax(-2).values
    levels = ((frames - peak).exp() + FLOOR).log() / 3 + 2
    return nn.functional.avg_pool1d(levels, 3, 1, 1, count_include_pad=False)


def _between(values: Tensor, places: Tensor, dim: int) -> Tensor:
    """Linear interpolation along a dimension."""
    shape = [*values.shape[:dim], places.shape[dim], *values.shape[dim + 1 :]]
    places = places.clamp(0, values.shape[dim] - 1)
    below, above = (
        values.gather(dim, each.long().expand(shape)) for each in (places, places.ceil())
    )
    return below.lerp(above, places.frac())


def varied(frames: Tensor, lengths: Tensor | None, amount: float) -> tuple[Tensor, Tensor]:
    """As if by another voice, pace and microphone, and at a lower sample rate."""
    count, length, width = frames.shape

    def drawn(*shape: int) -> Tensor:
        return 2 * torch.rand(count, *shape, device=frames.device) - 1

    ends = (lengths if lengths is not None else torch.full((count,), length)).to(frames.device)
    pace, bands = (0.4 * amount * drawn()).exp(), torch.arange(width, device=frames.device)
    counts = (ends / pace).long().clamp(min=1)
    times = pace[:, None] * torch.arange(max(counts.tolist(), default=1), device=frames.device)
    frames = _between(frames, times.minimum(ends[:, None] - 1)[..., None], 1)
    frames = _between(frames, bands * (1 + 0.12 * amount * drawn(1, 1)), 2)
    ripples = (torch.arange(1, 5, device=frames.device)[:, None] * bands * (torch.pi / width)).cos()
    frames = frames + 1.2 * amount * drawn(1, 4) @ ripples
    top = width * (1.1 + 0.5 * drawn(1, 1))
    return frames.masked_fill(bands > top, -30), counts


class Leveller(nn.Module):
    """The front of a network that hears frames. In training it varies them too."""

    def __init__(self, width: int, augment: float) -> None:
        super().__init__()
        self.width, self.augment = width, augment

    def forward(self, frames: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor | None]:
        if self.training and self.augment:
            frames, lengths = varied(frames, lengths, self.augment)
        return levelled(frames), lengths
