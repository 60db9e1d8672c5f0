"""The network for whole series, and the memories that flags can name."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .. import bases, warps

WARPS: dict[str, warps.Warp] = {
    "exponential": warps.Exponential(),
    "window": warps.Window(),
    "power-law": warps.PowerLaw(),
    "piecewise-geometric": warps.PiecewiseLinear(ratio=0.5),
    "piecewise-power": warps.PiecewiseLinear(power=2.0),
}

BASES: dict[str, Callable[[int], bases.Basis]] = {
    "legendre": bases.Legendre,
    "fourier": bases.Fourier,
    "laguerre": bases.Laguerre,
    "multi-resolution": lambda size: bases.MultiResolution(
        [2.0, 0.5], [size // 2, size - size // 2]
    ),
    "frequency-preserving": lambda size: bases.FrequencyPreserving((size - 1) // 2),
    "hybrid": lambda size: bases.FrequencyPreserving(3 * size // 8, size - 1 - 2 * (3 * size // 8)),
}


def natural_warp(basis: str) -> str:
    return "piecewise-geometric" if basis in ("frequency-preserving", "hybrid") else "exponential"


def pooled(x: Tensor, lengths: Tensor | None, size: int) -> tuple[Tensor, Tensor | None]:
    """The mean of every `size` steps. Steps past a row's end must be zero, and count as such."""
    if x.shape[1] % size:
        x = functional.pad(x, (0, 0, 0, -x.shape[1] % size))
    ends = None if lengths is None else (lengths + size - 1) // size
    return x.unflatten(1, (-1, size)).sum(2) / size, ends


def segment_means(x: Tensor, lengths: Tensor | None, segments: int) -> Tensor:
    """The means over equal parts of each row, side by side. Steps past its end must be zero."""
    ends = x.shape[1] if lengths is None else lengths[:, None]
    if segments == 1:
        return x.sum(1) / ends
    segment = torch.arange(x.shape[1], device=x.device) * segments // ends
    member = (segment.unsqueeze(-2) == torch.arange(segments, device=x.device)[:, None]).to(x.dtype)
    return (member / member.sum(-1, keepdim=True).clamp(min=1) @ x).flatten(1)


def rows_of_like_length(lengths: list[int]) -> list[list[int]]:
    """Groups of rows, each at least half samples when padded to its longest."""
    if max(lengths, default=0) * len(lengths) <= 2 * sum(lengths):
        return [list(range(len(lengths)))]
    groups: list[list[int]] = []
    for row in sorted(range(len(lengths)), key=lambda row: -lengths[row]):
        if not groups or 2 * lengths[row] < lengths[groups[-1][0]]:
            groups.append([])
        groups[-1].append(row)
    return groups


class Standardised(nn.Module):
    """A network that holds the mean and the spread of each feature in training."""

    center: Tensor
    spread: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("center", torch.zeros(features))
        self.register_buffer("spread", torch.ones(features))

    def standardise_for(self, sequences: Tensor, lengths: Tensor | None) -> None:
        """A feature that never varied gets an infinite spread, so that it never counts."""
        if lengths is not None:
            sequences = sequences[torch.arange(sequences.shape[1]) < lengths[:, None]]
        for feature, values in enumerate(sequences.flatten(0, -2).T):
            values = values[~values.isnan()].double()
            varies = len(values) and values.max() > values.min()
            self.center[feature] = values.mean().nan_to_num()
            self.spread[feature] = values.std(correction=0) if varies else torch.inf

    def standardised(self, sequences: Tensor) -> Tensor:
        return (sequences.to(self.center.device) - self.center) / self.spread


class Classifier(Standardised):
    """Standardise, widen, run the blocks, average over time, and score each class.

    Blocks after the first see the mean of every `pool` steps. The scores come from the averages
    over `segments` equal parts of a sequence. With a `front`, the blocks see its states in place
    of the samples.
    """

    def __init__(
        self,
        features: int,
        classes: int,
        channels: int,
        blocks: Iterable[nn.Module],
        pool: int = 1,
        segments: int = 1,
        front: Any = None,
    ) -> None:
        super().__init__(features)
        self.pool = pool
        self.segments = segments
        if pool > 1:  # so that a model that does not pool refuses the checkpoint
            self.register_buffer(f"pools_by_{pool}", torch.tensor(pool))
        self.front = front
        self.encoder = nn.Linear(features if front is None else front.width, channels)
        self.blocks = nn.ModuleList(blocks)
        self.norm = nn.LayerNorm(segments * channels)
        self.head = nn.Linear(segments * channels, classes)

    def forward(self, sequences: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Rows of very unlike lengths run apart, so that memory follows the samples."""
        if lengths is None or torch.compiler.is_compiling():
            return self.scores(sequences, lengths)
        groups = rows_of_like_length(lengths.tolist())
        if len(groups) == 1:
            return self.scores(sequences, lengths)
        parts = [self.scores(sequences[rows, : lengths[rows[0]]], lengths[rows]) for rows in groups]
        return torch.cat(parts)[torch.tensor([row for rows in groups for row in rows]).argsort()]

    def scores(self, sequences: Tensor, lengths: Tensor | None) -> Tensor:
        x = self.standardised(sequences)
        lengths = None if lengths is None else lengths.to(x.device)
        if self.front is not None:
            x, lengths = self.front(x, lengths)
        x = self.encoder(x)
        for index, block in enumerate(self.blocks):
            if index == 1 and self.pool > 1:
                x, lengths = pooled(x, lengths, self.pool)
            x, _ = block(x, None, lengths, return_state=False)  # zero past each row's end
        return self.head(self.norm(self.summary(x, lengths)))

    def summary(self, x: Tensor, lengths: Tensor | None) -> Tensor:
        return segment_means(x, lengths, self.segments)
