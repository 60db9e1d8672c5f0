"""A whole model, from a signal's features to outputs of your own."""

from typing import Any

import torch
from torch import Tensor, nn

from ._nn.dense import dense
from ._nn.hooks import HookedModule, call_module, needs_a_call
from ._nn.inputs import (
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


class LagSSMModel(HookedModule):
    """A linear `encoder`, a `stack` and a linear `head`. `lag.export` writes it for the C runtime.

    Args:
        inputs: the number of features in each input sample.
        outputs: the number in each output sample.
        channels: the width of the stack.
        depth: its number of blocks.
        *args: `warp`, `basis`, `dt` and `hold`, as for `LagSSMLayer`.
        device: where the parameters and buffers live, as in `torch.nn`.
        dtype: that of the parameters.
        **options: any other arguments of `LagSSMStack`.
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
        """Runs the model over whole sequences.

        Args:
            x: (batch, length, inputs), with any strides. A single sequence may have no batch.
            states: (depth, batch, channels, N), or a list with one for each block. None is zeros.
            lengths: (batch,). Each row ends there, and what follows is ignored.
            steps: (batch, length), or one for each channel too. The time since the sample before,
                in units of the usual spacing.
            resets: (batch, length) of bool. The state is cleared before those samples.
            return_state: if False, None comes in place of the state, and the call is faster.

        Returns:
            The outputs, (batch, length, outputs), and the stack's last states.
        """
        lengths = checked_lengths(x, self.inputs, lengths, "inputs")
        x = dense(self.encoder, padding_cleared(x, lengths))
        x, last = self.stack(
            x, states, lengths, steps=steps, resets=resets, return_state=return_state
        )
        return padding_cleared(dense(self.head, x), lengths), last

    def step(
        self,
        x: Tensor,
        states: States = None,
        *,
        steps: Tensor | None = None,
        resets: Tensor | None = None,
    ) -> tuple[Tensor, Any]:
        """Runs one sample, which submodules and hooks see as a sequence of one.

        Args:
            x: (batch, inputs).
            states: (depth, batch, channels, N), or a list with one for each block. None is zeros.
            steps: (batch,) or (batch, channels). As in `forward`.
            resets: (batch,) of bool. Those rows are cleared first.

        Returns:
            The outputs, (batch, outputs), and the next states.
        """
        require_one_way(self.stack, "step")
        x = as_sequence(x, self.inputs, "inputs")
        steps, resets = as_sequence_of("steps", steps, x), as_sequence_of("resets", resets, x)
        run = call_module if needs_a_call(self, LagSSMModel.forward) else LagSSMModel.forward
        y, last = run(self, x, states, steps=steps, resets=resets)
        return y.squeeze(-2), last
