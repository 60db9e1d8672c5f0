"""A deep model in one line."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ._nn.convert import whole_number
from ._nn.hooks import HookedModule, call_module, needs_a_call
from ._nn.inputs import (
    Lengths,
    as_sequence,
    as_sequence_of,
    check_tensor,
    checked_channels,
    checked_lengths,
    require_one_way,
)
from .block import LagSSMBlock

States = Tensor | Sequence[Tensor | None] | None


def states_by_block(states: States, depth: int, ndim: int = 4) -> Sequence[Tensor | None]:
    if states is None:
        return [None] * depth
    if isinstance(states, (list, tuple)):
        if len(states) != depth:
            raise ValueError(f"states must have depth = {depth} entries, got {len(states)}")
        return states
    check_tensor("states", states)
    stacked: Any = states
    if stacked.ndim != ndim or stacked.shape[0] != depth:
        raise ValueError(
            f"states must have shape (depth = {depth}, {'batch, ' * (ndim - 3)}channels, N), "
            f"got {tuple(stacked.shape)}"
        )
    return stacked.unbind()


def joined_states(states: list[Tensor]) -> Tensor | list[Tensor]:
    """One tensor, unless a replaced block has a state of another shape."""
    return torch.stack(states) if all(s.shape == states[0].shape for s in states) else states


class LagSSMStack(HookedModule):
    """Several `LagSSMBlock`s in a row, in `blocks`. It is called as `nn.LSTM` is.

    Gated blocks normalise their inputs and not their outputs, so put a LayerNorm before your head.

    Args:
        channels: the size of the last dimension of inputs and outputs.
        depth: the number of blocks.
        *args: `warp`, `basis`, `dt` and `hold`, as for `LagSSMLayer`.
        dropout: that of each block.
        **options: any other arguments of `LagSSMBlock`, but for `layer`.
    """

    def __init__(
        self, channels: int, depth: int, *args: Any, dropout: float = 0.0, **options: Any
    ) -> None:
        super().__init__()
        self.channels = checked_channels(channels)
        if whole_number("depth", depth) < 1:
            raise ValueError(f"depth must be at least 1, got {depth}")
        if "layer" in options:
            raise TypeError(
                "a stack takes no layer, which all of its blocks would share; replace its blocks"
            )
        self.blocks = nn.ModuleList(
            LagSSMBlock(channels, *args, dropout=dropout, **options) for _ in range(depth)
        )

    @property
    def depth(self) -> int:
        """The number of blocks."""
        return len(self.blocks)

    @property
    def bidirectional(self) -> bool:
        """Whether any block reads later samples."""
        layers = (getattr(block, "layer", None) for block in self.blocks)
        return any([getattr(layer, "bidirectional", False) for layer in layers])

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
        """Runs the blocks over whole sequences.

        Args:
            x: (batch, length, channels), with any strides. A single sequence may have no batch.
            states: (depth, batch, channels, N), or a list with one for each block. None is zeros.
            lengths: (batch,). Each row ends there, and what follows is ignored.
            steps: (batch, length), or one for each channel too. The time since the sample before,
                in units of the usual spacing.
            resets: (batch, length) of bool. The state is cleared before those samples.
            return_state: if False, None comes in place of the state, and the call is faster.

        Returns:
            The outputs, shaped like `x`, and the last states, (depth, batch, channels, N). If the
            blocks are bidirectional, those are (depth, 2, batch, channels, N). If their shapes
            differ, they are a list.
        """
        lengths = checked_lengths(x, self.channels, lengths)
        if states is not None:
            require_one_way(self, "take a state")
        lasts = []
        by_block = states_by_block(states, self.depth, x.ndim + 1)
        for block, state in zip(self.blocks, by_block, strict=True):
            x, last = block(
                x, state, lengths, steps=steps, resets=resets, return_state=return_state
            )
            lasts.append(last)
        return x, joined_states(lasts) if return_state else None

    def step(
        self,
        x: Tensor,
        states: States = None,
        *,
        steps: Tensor | None = None,
        resets: Tensor | None = None,
    ) -> tuple[Tensor, Any]:
        """Runs one sample, which blocks and hooks see as a sequence of one.

        Args:
            x: (batch, channels).
            states: (depth, batch, channels, N), or a list with one for each block. None is zeros.
            steps: (batch,) or (batch, channels). As in `forward`.
            resets: (batch,) of bool. Those rows are cleared first.

        Returns:
            The outputs, (batch, channels), and the next states.
        """
        require_one_way(self, "step")
        x = as_sequence(x, self.channels)
        steps, resets = as_sequence_of("steps", steps, x), as_sequence_of("resets", resets, x)
        run = call_module if needs_a_call(self, LagSSMStack.forward) else LagSSMStack.forward
        y, last = run(self, x, states, steps=steps, resets=resets)
        return y.squeeze(-2), last
