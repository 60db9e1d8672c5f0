"""The state space layer."""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ._convert import real_number
from ._module import Device, Lengths, MemoryModule, checked_channels, placed_like
from .bases import Basis, Legendre
from .memory import Memory
from .warps import Exponential, Warp

_ops = torch.ops.lagssm
_ssm = _ops.ssm.default
_Model = TypeVar("_Model", bound=nn.Module)


def _timescales(dt: Any, channels: int) -> list[float]:
    if dt is None:
        return np.geomspace(1e-3, 1e-1, min(channels, 16)).tolist()
    if isinstance(dt, Tensor | np.ndarray):
        dt = dt.tolist()
    several = isinstance(dt, Iterable) and not isinstance(dt, str)
    values = [real_number("dt", value) for value in (dt if several else [dt])]
    if not 1 <= len(values) <= channels:
        raise ValueError(f"dt must have from 1 to channels = {channels} values, got {len(values)}")
    for value in values:
        if not 0 < value < math.inf:
            raise ValueError(f"dt must be positive and finite, got {value}")
    return values


class LagSSMLayer(MemoryModule):
    """c[k] = A c[k-1] + B u[k] and y[k] = C . c[k] + D u[k], for each channel.

    A and B come from the warp, the basis and the hold, and stay in float64. `dt` is a number, or
    G <= channels numbers of which channel h uses entry h * G // channels; by default up to 16,
    from 1e-3 to 1e-1. With `learn_dt`, `log_dt` is a parameter beside C and D.

    Inputs are (batch, length, channels), with any strides, and states (batch, channels, N).
    `lengths` (batch,) ends rows early. `steps` (batch, length) multiplies `dt` sample by sample.
    """

    def __init__(
        self,
        channels: int,
        warp: Warp = Exponential(),
        basis: Basis = Legendre(64),
        dt: float | Sequence[float] | Tensor | None = None,
        hold: str = "zoh",
        *,
        learn_dt: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        channels = checked_channels(channels)
        memory = Memory(warp, basis)
        if hold not in ("zoh", "foh", "dirac"):
            raise ValueError(f"hold must be 'zoh', 'foh' or 'dirac', got {hold!r}")
        if learn_dt and not memory.is_exact:
            raise ValueError(
                "learn_dt needs A = expm(dt G), which holds only for the Exponential warp with "
                f"Legendre, Laguerre or MultiResolution; got {memory}"
            )
        size = memory.size + (hold == "foh")
        super().__init__(channels, size, f"{memory}, hold={hold}", device, dtype)
        self.memory = memory
        self.hold = hold
        self.learn_dt = learn_dt
        # Not 0 where `steps` has its fast kernel.
        self._legs_rate = (hold == "zoh" and memory._legs_rate) or 0.0
        self._initial_dt = _timescales(dt, channels)
        self._allocate_timescales()
        self.reset_parameters()

    @property
    def A(self) -> Tensor:
        """(G, N, N), float64."""
        return self._matrices()[0] if self.learn_dt else self._buffer("A")

    @property
    def B(self) -> Tensor:
        """(G, N), float64."""
        return self._matrices()[1] if self.learn_dt else self._buffer("B")

    @property
    def dt(self) -> Tensor:
        """(G,), float64."""
        return self.log_dt.double().exp() if self.learn_dt else self._buffer("dt")

    def forward(
        self,
        u: Tensor,
        state: Tensor | None = None,
        lengths: Lengths = None,
        *,
        steps: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The outputs, in the shape and memory order of `u`, and the last state."""
        lengths = self._checked(u, lengths)
        if steps is None:
            return _ssm(u, *self._matrices(), self.C, self.D, state, lengths)
        if self._legs_rate:
            return _ops.legs_ssm(u, self._decays(u, lengths, steps), self.C, self.D, state, lengths)
        y, state = self._in_stretches(u, state, lengths, steps, self.C, self.D)
        return y, state

    def step(
        self, u: Tensor, state: Tensor | None = None, *, steps: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """One sample, (batch, channels). `steps` is (batch,)."""
        u = self._as_sequence(u)
        if steps is None:
            y, last = _ssm(u, *self._matrices(), self.C, self.D, state)
        elif steps.shape == u.shape[:1]:
            y, last = self.forward(u, state, steps=steps.unsqueeze(1))
        else:
            raise ValueError(
                f"steps must have shape (batch,) = ({len(u)},), got {tuple(steps.shape)}"
            )
        return y.squeeze(1), last

    def states(
        self,
        u: Tensor,
        state: Tensor | None = None,
        lengths: Lengths = None,
        *,
        steps: Tensor | None = None,
    ) -> Tensor:
        """Every state: (batch, length, channels, N)."""
        lengths = self._checked(u, lengths)
        if steps is None:
            return _ops.states(u, *self._matrices(), state, lengths)
        if self._legs_rate:
            return _ops.legs_states(
                u, self._decays(u, lengths, steps), self.state_size, state, lengths
            )
        return self._in_stretches(u, state, lengths, steps, all_states=True)[0]

    def encode(
        self,
        u: Tensor,
        state: Tensor | None = None,
        lengths: Lengths = None,
        *,
        steps: Tensor | None = None,
    ) -> Tensor:
        """The last state alone: the cheapest call."""
        lengths = self._checked(u, lengths)
        if steps is None:
            return _ops.encode(u, *self._matrices(), state, lengths)
        if self._legs_rate:
            return _ops.legs_encode(
                u, self._decays(u, lengths, steps), self.state_size, state, lengths
            )
        return self._in_stretches(u, state, lengths, steps)[0]

    def resampled(self, factor: float) -> Self:
        """A copy for data sampled `factor` times as often."""
        return resampled(self, factor)

    def frozen(self) -> Self:
        """A copy whose learned timescales are fixed buffers again."""
        return frozen(self)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        super().reset_parameters()
        self._fill_timescales()
        if self.hold == "dirac":  # impulses add up to a state of order 1 / dt
            group = np.arange(self.channels) * len(self._initial_dt) // self.channels
            scales = torch.from_numpy(np.array(self._initial_dt)[group, None])
            self.C.mul_(placed_like(self.C, scales))

    def extra_repr(self) -> str:
        timescales = f"{len(self._initial_dt)} {'learned ' * self.learn_dt}timescales"
        return f"{self.channels}, {self.memory}, hold={self.hold}, {timescales}"

    def _buffer(self, name: str) -> Tensor:
        buffer = self._buffers.get(name)
        if buffer is None:
            raise AttributeError(name)
        return buffer

    def _matrices(self) -> tuple[Tensor, Tensor]:
        return (
            self._discretize(self.dt) if self.learn_dt else (self._buffer("A"), self._buffer("B"))
        )

    def _discretize(self, dt: Tensor) -> tuple[Tensor, Tensor]:
        if self.learn_dt:
            return _ops._exponentiate(self.generator, self.impulse, dt, self.hold)
        A, B = zip(
            *(self.memory.discretize(value, self.hold) for value in dt.tolist()), strict=True
        )
        return torch.stack(A).to(dt.device), torch.stack(B).to(dt.device)

    def _allocate_timescales(self) -> None:
        groups, size, device = len(self._initial_dt), self.state_size, self.C.device
        shapes = {"A": (groups, size, size), "B": (groups, size), "dt": (groups,)}
        if self.learn_dt:
            dtype = torch.promote_types(self.C.dtype, torch.float32)
            self.log_dt = nn.Parameter(torch.empty(groups, device=device, dtype=dtype))
            shapes = {"generator": (self.memory.size,) * 2, "impulse": (self.memory.size,)}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.empty(shape, device=device, dtype=torch.float64))

    @torch.no_grad()
    def _fill_timescales(self) -> None:
        if self.C.is_meta:
            return
        dt = torch.tensor(self._initial_dt, dtype=torch.float64, device="cpu")
        if self.learn_dt:
            self.log_dt.copy_(placed_like(self.log_dt, dt.log()))
            values = dict(zip(("generator", "impulse"), self.memory.generator(), strict=True))
        else:
            values = dict(zip(("A", "B", "dt"), (*self._discretize(dt), dt), strict=True))
        for name, value in values.items():
            self._buffer(name).copy_(value)

    def _decays(self, u: Tensor, lengths: Tensor | None, steps: Tensor) -> Tensor:
        return _ops._checked_steps(steps, u, lengths).unsqueeze(2) * (self.dt * self._legs_rate)

    def _in_stretches(
        self,
        u: Tensor,
        state: Tensor | None,
        lengths: Tensor | None,
        steps: Tensor,
        C: Tensor | None = None,
        D: Tensor | None = None,
        all_states: bool = False,
    ) -> list[Tensor]:
        """The general path for `steps`: matrices once per distinct step."""
        if steps.requires_grad and torch.is_grad_enabled():
            raise ValueError(
                "steps gets a gradient only for Exponential + Legendre under zoh, but this layer "
                f"has {self.memory} under {self.hold}; pass steps.detach()"
            )
        distinct, choice = _ops._checked_steps(steps, u, lengths).unique(return_inverse=True)
        dt, size = self.dt, self.state_size
        still = torch.eye(size, dtype=dt.dtype, device=dt.device).expand(len(dt), size, size)
        systems = [
            self._discretize(dt * step) if step > 0 else (still, dt.new_zeros(len(dt), size))
            for step in distinct.tolist() or [0.0]
        ]
        A, B = (torch.stack(part) for part in zip(*systems, strict=True))
        return _ops._stretches(u, A, B, C, D, state, lengths, choice, all_states)


def _copy_with_layers(model: _Model) -> tuple[_Model, list[LagSSMLayer]]:
    model = copy.deepcopy(model)
    return model, [module for module in model.modules() if isinstance(module, LagSSMLayer)]


def resampled(model: _Model, factor: float) -> _Model:
    """A copy of the model whose LagSSMLayers suit data sampled `factor` times as often."""
    if not 0 < real_number("factor", factor) < math.inf:
        raise ValueError(f"factor must be positive and finite, got {factor}")
    model, layers = _copy_with_layers(model)
    for layer in layers:
        layer._initial_dt = (layer.dt.detach() / factor).tolist()
        layer._fill_timescales()
        if layer.hold == "dirac":  # more samples are more impulses
            layer.C.detach().div_(factor)
    return model


def frozen(model: _Model) -> _Model:
    """A copy of the model whose LagSSMLayers have fixed buffers in place of learned timescales."""
    model, layers = _copy_with_layers(model)
    for layer in layers:
        if layer.learn_dt:
            layer._initial_dt = layer.dt.tolist()
            del layer.log_dt, layer.generator, layer.impulse
            layer.learn_dt = False
            layer._allocate_timescales()
            layer._fill_timescales()
    return model
