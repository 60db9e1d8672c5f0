"""The layer for warps that change with time."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from . import _core
from ._nn.call import Call, Request
from ._nn.checker import BufferChecker
from ._nn.convert import real_number, whole_number
from ._nn.hooks import call_module, needs_a_call
from ._nn.inputs import Device, Lengths, as_sequence, as_sequence_of, checked_channels
from ._nn.module import MemoryModule
from ._nn.tracing import after
from .bases import Basis, Legendre
from .memory import TimeVaryingMemory
from .warps import Scaled, TimeWarp

_ops = torch.ops.lagssm
Start = int | Tensor | None


class TimeVaryingLayer(MemoryModule):
    """A layer whose warp changes with time: c[k] = A_k c[k-1] + B_k u[k].

    The default is the original HiPPO-LegS, which never forgets, on a fast kernel. Other warps
    integrate new matrices for each sample. The state does not hold the time, so to continue a
    sequence, pass `start` with it. At each reset the count starts again.

    Args:
        channels: the size of the last dimension of inputs and outputs.
        warp: a `TimeWarp`.
        basis: the functions that describe the past. N is their number.
        dt: sample k is held from time k dt to (k + 1) dt.
        device: where the parameters and buffers live, as in `torch.nn`.
        dtype: that of the parameters.
    """

    def __init__(
        self,
        channels: int,
        warp: TimeWarp = Scaled(),
        basis: Basis = Legendre(64),
        dt: float = 1.0,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        memory = TimeVaryingMemory(warp, basis)
        super().__init__(checked_channels(channels), memory.size, device, dtype)
        self.memory = memory
        self.dt = dt
        self._is_scaled_legendre = memory._is_scaled_legendre
        self._allocate_buffers(self._new_checker(), {})
        self.reset_parameters()

    def forward(
        self,
        u: Tensor,
        state: Tensor | None = None,
        lengths: Lengths = None,
        *,
        start: Start = None,
        resets: Tensor | None = None,
        return_state: bool = True,
        _for: Request | None = None,
    ) -> tuple[Tensor, Any]:
        """Runs the recurrence over whole sequences.

        Args:
            u: (batch, length, channels), with any strides. A single sequence may have no batch.
            state: (batch, channels, N), from an earlier call. None starts from zeros.
            lengths: (batch,). Each row ends there, and what follows is ignored.
            start: how many samples `state` has seen, as a number or (batch,).
            resets: (batch, length) of bool. The state is cleared before those samples.
            return_state: if False, None comes in place of the state, and the call is faster.

        Returns:
            y, shaped like `u` and zero past each row's end, and the last state.
        """
        if _for is not None:
            return self._run_for_hooks(_for, u, state, lengths, start, resets)
        results = self._run("ssm" if return_state else "outputs", u, state, lengths, start, resets)
        return results[0], results[1] if return_state else None

    def step(
        self,
        u: Tensor,
        state: Tensor | None = None,
        *,
        start: Start = None,
        resets: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Runs one sample.

        Args:
            u: (batch, channels).
            state: (batch, channels, N), from an earlier call. None starts from zeros.
            start: how many samples `state` has seen, as a number or (batch,).
            resets: (batch,) of bool. Those rows are cleared first.

        Returns:
            y, (batch, channels), and the next state.
        """
        u = as_sequence(u, self.channels)
        resets = as_sequence_of("resets", resets, u)
        if needs_a_call(self, TimeVaryingLayer.forward):
            y, last = call_module(self, u, state, start=start, resets=resets)
        else:
            y, last = self._run("ssm", u, state, None, start, resets)
        return y.squeeze(-2), last

    def states(
        self,
        u: Tensor,
        state: Tensor | None = None,
        lengths: Lengths = None,
        *,
        start: Start = None,
        resets: Tensor | None = None,
    ) -> Tensor:
        """The state after every sample: (batch, length, channels, N).

        `u`, `state`, `lengths`, `start` and `resets` are as in `forward`.
        """
        if needs_a_call(self, TimeVaryingLayer.forward):
            return call_module(self, u, state, lengths, start=start, resets=resets, _for="states")[
                1
            ]
        return self._run("states", u, state, lengths, start, resets)[0]

    def encode(
        self,
        u: Tensor,
        state: Tensor | None = None,
        lengths: Lengths = None,
        *,
        start: Start = None,
        resets: Tensor | None = None,
    ) -> Tensor:
        """The last state alone: (batch, channels, N).

        `u`, `state`, `lengths`, `start` and `resets` are as in `forward`.
        """
        if needs_a_call(self, TimeVaryingLayer.forward):
            return call_module(self, u, state, lengths, start=start, resets=resets, _for="encode")[
                1
            ]
        return self._run("encode", u, state, lengths, start, resets)[0]

    def reset_parameters(self) -> None:
        """Draws C and D afresh and refills the signature, as is needed after `to_empty`."""
        nn.init.normal_(self.C)
        nn.init.normal_(self.D)
        self._fill_buffers()

    def extra_repr(self) -> str:
        return f"{self.channels}, {self.memory}, dt={self.dt:g}"

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "dt" and not 0 < (value := real_number("dt", value)) < math.inf:
            raise ValueError(f"dt must be positive and finite, got {value}")
        super().__setattr__(name, value)
        if name == "dt" and "signature" in self._buffers:  # which names dt
            self._allocate_buffers(self._new_checker(), {})
            self._fill_buffers()

    def _new_checker(self, was_filled: bool = False) -> BufferChecker:
        return BufferChecker(f"{self.memory}, dt={self.dt:g}")

    def _with_dynamics(self, call: Call, start: Start) -> Call:
        signature = self._current_buffers()["signature"]
        if start is not None and not isinstance(start, Tensor):
            start = torch.full((), whole_number("start", start), device=call.u.device)
        counts = after(_ops._sample_counts(call.u, call.state, start), signature)
        if call.resets is not None:
            counts = _ops._since_resets(counts, call.u, call.resets)
        if self._is_scaled_legendre:
            decays = _ops._scaled_decays(counts)
            return call._replace(dynamics="decays", decays=decays, size=self.state_size)
        A, B, choice = _core.choices_at_counts(self.memory._native, self.dt, counts)
        return call._replace(dynamics="choices", A=A, B=B, choice=choice)
