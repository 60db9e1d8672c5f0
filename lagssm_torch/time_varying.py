"""The layer for warps that change with time."""

import math

import torch
from torch import Tensor

from ._convert import real_number, whole_number
from ._module import Device, Lengths, MemoryModule, checked_channels
from .bases import Basis, Legendre
from .memory import TimeVaryingMemory
from .warps import Scaled, TimeWarp

_ops = torch.ops.lagssm
Start = int | Tensor | None


class TimeVaryingLayer(MemoryModule):
    """c[k] = A_k c[k-1] + B_k u[k], where sample k is held from time k dt to (k + 1) dt.

    The default is the original HiPPO-LegS, which never forgets, on a fast kernel. Other warps
    integrate new matrices for each sample. To continue a stream, pass `start` with the state:
    how many samples it has seen, as one number or one per row.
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
        dt = real_number("dt", dt)
        if not 0 < dt < math.inf:
            raise ValueError(f"dt must be positive and finite, got {dt}")
        super().__init__(
            checked_channels(channels), memory.size, f"{memory}, dt={dt:g}", device, dtype
        )
        self.memory = memory
        self.dt = dt
        self._is_scaled_legendre = memory._is_scaled_legendre
        self.reset_parameters()

    def forward(
        self,
        u: Tensor,
        state: Tensor | None = None,
        lengths: Lengths = None,
        *,
        start: Start = None,
    ) -> tuple[Tensor, Tensor]:
        lengths = self._checked(u, lengths)
        counts = self._counts(u, state, start)
        if self._is_scaled_legendre:
            return _ops.legs_ssm(u, _ops._scaled_decays(counts), self.C, self.D, state, lengths)
        A, B, choice = self._matrices(counts)
        y, last = _ops._stretches(u, A, B, self.C, self.D, state, lengths, choice, False)
        return y, last

    def step(
        self, u: Tensor, state: Tensor | None = None, *, start: Start = None
    ) -> tuple[Tensor, Tensor]:
        y, last = self.forward(self._as_sequence(u), state, start=start)
        return y.squeeze(1), last

    def states(
        self,
        u: Tensor,
        state: Tensor | None = None,
        lengths: Lengths = None,
        *,
        start: Start = None,
    ) -> Tensor:
        return self._remember(u, state, lengths, start, all_states=True)

    def encode(
        self,
        u: Tensor,
        state: Tensor | None = None,
        lengths: Lengths = None,
        *,
        start: Start = None,
    ) -> Tensor:
        return self._remember(u, state, lengths, start, all_states=False)

    def extra_repr(self) -> str:
        return f"{self.channels}, {self.memory}, dt={self.dt:g}"

    def _remember(
        self, u: Tensor, state: Tensor | None, lengths: Lengths, start: Start, all_states: bool
    ) -> Tensor:
        lengths = self._checked(u, lengths)
        counts = self._counts(u, state, start)
        if self._is_scaled_legendre:
            op = _ops.legs_states if all_states else _ops.legs_encode
            return op(u, _ops._scaled_decays(counts), self.state_size, state, lengths)
        A, B, choice = self._matrices(counts)
        return _ops._stretches(u, A, B, None, None, state, lengths, choice, all_states)[0]

    def _counts(self, u: Tensor, state: Tensor | None, start: Start) -> Tensor:
        if start is not None and not isinstance(start, Tensor):
            start = torch.tensor(whole_number("start", start), device=u.device)
        return _ops._sample_counts(u, state, start)

    def _matrices(self, counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        distinct, choice = counts.unique(return_inverse=True)
        systems = [self.memory.discretize(k * self.dt, self.dt) for k in distinct.tolist() or [0]]
        A, B = (
            torch.stack(part).unsqueeze(1).to(counts.device) for part in zip(*systems, strict=True)
        )
        return A, B, choice
