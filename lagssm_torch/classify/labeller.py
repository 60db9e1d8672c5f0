"""The network that labels every row of a recording, from its past alone."""

import copy

import torch
from torch import Tensor

from ..model import LagSSMModel
from .network import Standardised

ROWS_AT_ONCE = 2**16


class RowLabeller(Standardised):
    """From (batch, length, features + 1) to each class's score. The last feature is the step."""

    def __init__(self, body: LagSSMModel, augment: float) -> None:
        super().__init__(body.inputs)
        self.body, self.augment = body, augment

    def varied(self, x: Tensor) -> Tensor:
        """As if the sensors were worn differently: turned, and with other gains and offsets."""
        count, _, features = x.shape
        noise = torch.randn(count, features + 1, features, device=x.device) * (
            0.5 * self.augment / features**0.5
        )
        return x + x @ noise[:, 1:] + noise[:, :1]

    @torch.no_grad()
    def in_own_units(self) -> LagSSMModel:
        """A copy of the body, which takes the features as they were recorded."""
        body = copy.deepcopy(self.body)
        body.encoder.bias.sub_(body.encoder.weight.div_(self.spread) @ self.center)
        return body

    def forward(self, sequences: Tensor, lengths: Tensor | None = None) -> Tensor:
        x = self.standardised(sequences[..., :-1])
        x = self.varied(x) if self.training and self.augment else x
        steps = sequences[..., -1]
        # Other memories would build matrices for each distinct step.
        takes_steps = bool((steps != 1).any()) and self.body.stack.blocks[0].adaptive
        states, scores = None, []
        for first in range(0, x.shape[1], ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            y, states = self.body(
                x[:, rows], states, steps=steps[:, rows].to(x) if takes_steps else None
            )
            scores.append(y)
        return torch.cat(scores, 1)
