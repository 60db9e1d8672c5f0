"""The classifier, and the memories that flags can name."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn

import lagssm_torch as lag
from lagssm_torch import bases, warps

WARPS: dict[str, lag.Warp] = {
    "exponential": warps.Exponential(),
    "window": warps.Window(),
    "power-law": warps.PowerLaw(),
    "piecewise-geometric": warps.PiecewiseLinear(ratio=0.5),
    "piecewise-power": warps.PiecewiseLinear(power=2.0),
}

BASES: dict[str, Callable[[int], lag.Basis]] = {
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


class Classifier(nn.Module):
    """Standardise, widen, run the blocks, average over time, and score each class."""

    center: Tensor
    spread: Tensor

    def __init__(
        self, features: int, classes: int, channels: int, blocks: Iterable[nn.Module]
    ) -> None:
        super().__init__()
        self.register_buffer("center", torch.zeros(features))
        self.register_buffer("spread", torch.ones(features))
        self.encoder = nn.Linear(features, channels)
        self.blocks = nn.ModuleList(blocks)
        self.norm = nn.LayerNorm(channels)
        self.head = nn.Linear(channels, classes)

    def standardise_for(self, sequences: Tensor, lengths: Tensor | None) -> None:
        if lengths is not None:
            sequences = sequences[torch.arange(sequences.shape[1]) < lengths[:, None]]
        spread, center = torch.std_mean(sequences.flatten(0, -2), dim=0, correction=0)
        self.center.copy_(center)
        self.spread.copy_(spread.where(spread > 0, 1))

    def forward(self, sequences: Tensor, lengths: Tensor | None = None) -> Tensor:
        x = self.encoder((sequences - self.center) / self.spread)
        for block in self.blocks:
            x, _ = block(x, None, lengths)  # zero past each row's end
        return self.head(
            self.norm(x.sum(1) / (x.shape[1] if lengths is None else lengths[:, None]))
        )
