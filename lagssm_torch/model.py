"""A whole model, from a signal's features to outputs of your own."""

from typing import Any

import torch
from torch import Tensor, nn

from ._hooks import call_module, needs_a_call
from ._inputs import (
    Device,
    Lengths,
    as_sequence,
    as_sequence_of,
    checked_channels,
    checked_lengths,
    padding_cleared,
    require_one_way,
)
from .stack import LagSSMStack, States


class LagSSMModel(nn.Module):
    """A linear `encoder`, a `stack` and a linear `head`.

    It maps (batch, length, inputs) to (batch, length, outputs). The other arguments are those of
    LagSSMStack. It is called as the stack is, and its states are the stack's.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        channels: int,
        depth: int,
        *args: Any,
        device: Device = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self.inputs = checked_channels(inputs, "inputs")
        self.outputs = checked_channels(outputs, "outputs")
        self.channels = checked_channels(channels)
        self.encoder = nn.Linear(self.inputs, self.channels, device=device, dtype=dtype)
        self.stack = LagSSMStack(channels, depth, *args, device=device, dtype=dtype, **options)
        self.head = nn.Linear(self.channels, self.outputs, device=device, dtype=dtype)

    def forward(
        self,
        x: Tensor,
        states: States = None,
        lengths: Lengths = None,
        *,
        steps: Tensor | None = None,
        resets: Tensor | None = None,
        return_state: bool = True,
    ) -> tuple[Tensor, Any]:
        """The outputs, and the last states. With `return_state=False` those are None."""
        lengths = checked_lengths(x, self.inputs, lengths, "inputs")
        x = self.encoder(padding_cleared(x, lengths))
        x, last = self.stack(
            x, states, lengths, steps=steps, resets=resets, return_state=return_state
        )
        return padding_cleared(self.head(x), lengths), last

    def step(
        self,
        x: Tensor,
        states: States = None,
        *,
        steps: Tensor | None = None,
        resets: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """One sample, (batch, inputs), which submodules and hooks see as a sequence of one."""
        require_one_way(self.stack, "step")
        x = as_sequence(x, self.inputs, "inputs")
        steps, resets = as_sequence_of("steps", steps, x), as_sequence_of("resets", resets, x)
        run = call_module if needs_a_call(self, LagSSMModel.forward) else LagSSMModel.forward
        y, last = run(self, x, states, steps=steps, resets=resets)
        return y.squeeze(-2), last
