"""A residual block around a sequence layer."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from . import _core
from ._nn.convert import real_number
from ._nn.dense import dense
from ._nn.hooks import HookedModule, call_module, needs_a_call
from ._nn.inputs import (
    Device,
    Lengths,
    as_sequence,
    as_sequence_of,
    check_tensor,
    checked_channels,
    checked_lengths,
    padding_cleared,
    require_one_way,
)
from ._stored import restore_block
from .bases import Legendre
from .layer import LagSSMLayer
from .time_varying import TimeVaryingLayer


class StepMap(nn.Linear):
    """Gives the logarithms of an adaptive block's steps. It starts at zero, and so they at 1."""

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.weight)
        nn.init.zeros_(self.bias)


def _require_adaptable(layer: nn.Module) -> None:
    if isinstance(layer, TimeVaryingLayer):
        raise ValueError("adaptive needs a layer that takes steps, got a TimeVaryingLayer")
    if isinstance(layer, LagSSMLayer):
        hold = _core.parse_hold(layer.hold)
        _core.require_adaptable(layer.memory._native, hold, bool(layer._initial_carrier))


class LagSSMBlock(HookedModule):
    """A residual block around a sequence layer.

    Args:
        channels: the size of the last dimension of inputs and outputs.
        *args: `warp`, `basis`, `dt` and `hold`, as for `LagSSMLayer`.
        layer: any module that maps `(u, state)` to `(y, state)`, with y shaped like u, in place of
            a `LagSSMLayer`. If the block is called with `lengths` or keywords, it gets them too.
        dropout: the share of the branch's outputs to drop in training.
        kind: "gated" is x + dropout(GLU(mix(GELU(layer(norm(x)))))). "tanh" is
            x + dropout(mix(tanh(layer(x)))), which is cheaper, and keeps the level of a sound.
        adaptive: whether the input sets how fast each channel forgets. The layer then gets the
            steps exp(step_map(its input)), which start at 1. The memory must be the default one
            with up to 8 functions, and `basis` is by default `Legendre(4)`.
        device: where the parameters and buffers live, as in `torch.nn`.
        dtype: that of the parameters.
        **options: any other arguments of `LagSSMLayer`.
    """

    def __init__(
        self,
        channels: int,
        *args: Any,
        layer: nn.Module | None = None,
        dropout: float = 0.0,
        kind: str = "gated",
        adaptive: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self.channels = checked_channels(channels)
        self.dropout = real_number("dropout", dropout)
        if not 0 <= self.dropout <= 1:
            raise ValueError(f"dropout must be from 0 to 1, got {dropout}")
        if not isinstance(kind, str) or kind not in ("gated", "tanh"):
            raise ValueError(f"kind must be 'gated' or 'tanh', got {kind!r}")
        self.kind = kind
        if not isinstance(adaptive, (bool, np.bool_)):
            raise TypeError(f"adaptive must be True or False, got {adaptive!r}")
        if layer is None:
            if adaptive and len(args) < 2:
                options.setdefault("basis", Legendre(4))
            layer = LagSSMLayer(channels, *args, device=device, dtype=dtype, **options)
        elif not isinstance(layer, nn.Module):
            raise TypeError(f"layer must be a torch.nn.Module, got {layer!r}")
        elif args or options:
            raise TypeError(f"layer takes the place of a memory, but got {[*args, *options]} too")
        self.layer: Any = layer
        is_gated = kind == "gated"
        self.norm: Any = nn.LayerNorm(channels, device=device, dtype=dtype) if is_gated else None
        self.mix = nn.Linear(
            channels, (2 if is_gated else 1) * channels, device=device, dtype=dtype
        )
        if adaptive:
            _require_adaptable(layer)
        self.step_map: Any = (
            StepMap(channels, channels, device=device, dtype=dtype) if adaptive else None
        )

    @property
    def adaptive(self) -> bool:
        """Whether it computes its steps from its input."""
        return self.step_map is not None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        restore_block(self)

    def forward(
        self,
        x: Tensor,
        state: Any = None,
        lengths: Lengths = None,
        *,
        steps: Tensor | None = None,
        resets: Tensor | None = None,
        return_state: bool = True,
        **options: Any,
    ) -> tuple[Tensor, Any]:
        """Runs the block over whole sequences.

        Args:
            x: (batch, length, channels), with any strides. A single sequence may have no batch.
            state: (batch, channels, N), from an earlier call. None starts from zeros.
            lengths: (batch,). Each row ends there, and what follows is ignored.
            steps: (batch, length), or one for each channel too. The time since the sample before,
                in units of the usual spacing.
            resets: (batch, length) of bool. The state is cleared before those samples.
            return_state: if False, None comes in place of the state, and the call is faster.
            **options: further keywords for a `layer` of your own.

        Returns:
            The outputs, shaped like `x` and zero past each row's end, and the layer's last state.
        """
        lengths = checked_lengths(x, self.channels, lengths)
        x = padding_cleared(x, lengths)
        u = self._normed(x)
        if self.step_map is not None:
            steps = self._adapted(u, steps, lengths)
        if steps is not None:
            options["steps"] = steps
        if resets is not None:
            options["resets"] = resets
        if not return_state:
            options["return_state"] = False
        if lengths is None:
            return self._added(x, self.layer(u, state, **options))
        y, last = self._added(x, self.layer(u, state, lengths, **options))
        return padding_cleared(y, lengths), last

    def step(
        self,
        x: Tensor,
        state: Any = None,
        *,
        steps: Tensor | None = None,
        resets: Tensor | None = None,
        **options: Any,
    ) -> tuple[Tensor, Any]:
        """Runs one sample, which submodules and hooks see as a sequence of one.

        Args:
            x: (batch, channels).
            state: (batch, channels, N), from an earlier call. None starts from zeros.
            steps: (batch,) or (batch, channels). As in `forward`.
            resets: (batch,) of bool. Those rows are cleared first.
            **options: further keywords for a `layer` of your own.

        Returns:
            The outputs, (batch, channels), and the next state.
        """
        require_one_way(self.layer, "step")
        x = as_sequence(x, self.channels)
        for name, values in (("steps", steps), ("resets", resets)):
            if values is not None:
                options[name] = as_sequence_of(name, values, x)
        run = call_module if needs_a_call(self, LagSSMBlock.forward) else LagSSMBlock.forward
        y, last = run(self, x, state, **options)
        return y.squeeze(-2), last

    def _normed(self, x: Tensor) -> Tensor:
        if self.norm is None:
            return x
        # The CPU's autocast has no rule for LayerNorm, which refuses half weights with other input.
        if x.is_cpu and torch.is_autocast_enabled("cpu"):
            weight = getattr(self.norm, "weight", None)
            if weight is not None and weight.element_size() == 2 and x.element_size() < 8:
                x = x.to(weight.dtype)
        return self.norm(x)

    def _adapted(self, u: Tensor, steps: Tensor | None, lengths: Tensor | None) -> Tensor:
        own = dense(self.step_map, u, exp=True)
        if steps is None:
            return own
        check_tensor("steps", steps)
        if steps.shape not in (u.shape, u.shape[:-1]):
            raise ValueError(
                f"steps must have shape {tuple(u.shape[:-1])} or {tuple(u.shape)}, "
                f"got {tuple(steps.shape)}"
            )
        return own * padding_cleared(steps if steps.ndim == u.ndim else steps[..., None], lengths)

    def _added(self, x: Tensor, result: Any) -> tuple[Tensor, Any]:
        if not isinstance(result, (tuple, list)) or len(result) != 2:
            raise TypeError(f"layer must return a pair (y, state), got {type(result).__name__}")
        y, last = result
        if y.shape != x.shape:
            raise ValueError(f"layer must return y of shape {tuple(x.shape)}, got {tuple(y.shape)}")
        drops = self.training and self.dropout != 0
        if self.kind == "tanh" and drops:
            return x + functional.dropout(dense(self.mix, y, tanh=True), self.dropout), last
        if self.kind == "tanh":
            return dense(self.mix, y, x, tanh=True), last
        mixed = self.mix(functional.gelu(y))
        if drops:
            return x + functional.dropout(functional.glu(mixed), self.dropout), last
        return torch.ops.lagssm._add_gated.default(x, mixed), last
