"""A residual block around the layer."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ._module import Device, Lengths
from .layer import LagSSMLayer


class LagSSMBlock(nn.Module):
    """x + GLU(mix(GELU(layer(norm(x))))). It takes the layer's arguments, and streams too."""

    def __init__(
        self,
        channels: int,
        *args: Any,
        device: Device = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self.layer = LagSSMLayer(channels, *args, device=device, dtype=dtype, **options)
        self.norm = nn.LayerNorm(channels, device=device, dtype=dtype)
        self.mix = nn.Linear(channels, 2 * channels, device=device, dtype=dtype)

    def forward(
        self,
        x: Tensor,
        state: Tensor | None = None,
        lengths: Lengths = None,
        *,
        steps: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        lengths = self.layer._checked(x, lengths)
        if lengths is None:
            y, last = self.layer(self.norm(x), state, steps=steps)
            return self._added(x, y), last
        # Cleared before the norm, whose parameters would take a NaN gradient from the padding.
        within = torch.ops.lagssm._within_lengths(x, lengths).unsqueeze(2)
        x = x.where(within, 0)
        y, last = self.layer(self.norm(x), state, lengths, steps=steps)
        return self._added(x, y).where(within, 0), last

    def step(
        self, x: Tensor, state: Tensor | None = None, *, steps: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        self.layer._as_sequence(x)
        y, last = self.layer.step(self.norm(x), state, steps=steps)
        return self._added(x, y), last

    def _added(self, x: Tensor, y: Tensor) -> Tensor:
        # `glu(mix(y))` would work on strided halves, and copy the bias out to the size of y.
        y = functional.gelu(y)
        halves = zip(self.mix.weight.chunk(2), self.mix.bias.chunk(2), strict=True)
        value, gate = (functional.linear(y, weight).add_(bias) for weight, bias in halves)
        return torch.addcmul(x, value, gate.sigmoid_())
