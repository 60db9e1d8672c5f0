"""A large memory of the input itself, which the blocks read now and then."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..bases import Legendre
from ..layer import LagSSMLayer
from ..warps import Window


class Front(nn.Module):
    """Takes in every sample, and gives its state after each `stride` of them, and at the end.

    The state is `size` numbers for each feature, of a window `span` samples long. Nothing in it is
    learned, so it needs no backward pass.
    """

    def __init__(self, features: int, size: int, span: int, stride: int, dropout: float) -> None:
        super().__init__()
        self.width, self.stride, self.dropout = features * size, stride, dropout
        self.layer = self.new_layer(features, size, span)

    def new_layer(self, features: int, size: int, span: int) -> nn.Module:
        layer = LagSSMLayer(features, Window(), Legendre(size), 1 / span)
        return layer.requires_grad_(False)

    def states(self, u: Tensor, lengths: Tensor | None) -> Tensor:
        """(batch, reads, features, size), scaled so that white noise keeps its variance."""
        layer: LagSSMLayer = self.get_submodule("layer")  # type: ignore[assignment]
        states, state = [], None
        for index, piece in enumerate(u.split(self.stride, 1)):
            left = None if lengths is None else lengths - index * self.stride
            state = layer.encode(
                piece, state, None if left is None else left.clamp(0, piece.shape[1])
            )
            states.append(state)
        return torch.stack(states, 1) * layer.dt.rsqrt().to(u)

    def forward(self, u: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """A shorter sequence, and its rows' lengths."""
        reads = None if lengths is None else (lengths + self.stride - 1) // self.stride
        states = self.states(u, lengths).flatten(2)
        return functional.dropout(states, self.dropout, self.training), reads
