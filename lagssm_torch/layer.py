"""The state space layer."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from . import _core
from ._nn import copies, timing
from ._nn.call import Call, Request
from ._nn.convert import Points, real_number, to_array, whole_number
from ._nn.hooks import call_module, needs_a_call
from ._nn.inputs import (
    Device,
    Lengths,
    as_sequence,
    as_sequence_of,
    check_tensor,
    checked_channels,
    require_one_way,
    with_batch,
)
from ._nn.module import placed_like
from ._nn.standalone import constant_tables
from ._nn.timed import TimedModule
from ._nn.timing import group_of_channels
from ._nn.tracing import has_no_data
from .bases import Basis, Legendre
from .memory import Memory
from .warps import Exponential, Warp

_ops = torch.ops.lagssm
_Model = TypeVar("_Model", bound=nn.Module | Sequence[nn.Module])


class LagSSMLayer(TimedModule):
    """A state space layer: c[k] = A c[k-1] + B u[k] and y[k] = C . c[k] + D u[k].

    Each channel is a system of its own, with a state of N numbers. A and B follow from the
    memory, and C and D are learned.

    Args:
        channels: the size of the last dimension of inputs and outputs.
        warp: how the memory weighs the past. See `lag.warps`.
        basis: the functions that describe the past. See `lag.bases`. N is their number.
        dt: the age of one sample, so the memory reaches back about 1 / dt samples. It is a number,
            or G <= channels numbers, of which channel h uses entry h * G // channels. By default
            there are up to 16, from 1e-3 to 1e-1.
        hold: what the signal does between samples: "zoh" (stays level), "foh" (changes linearly,
            which adds 1 to N) or "dirac" (is an impulse).
        learn_dt: whether to learn dt, through the parameter `log_dt`.
        carrier: moves the memory to a band around this frequency, from 0 to 0.5 cycles a sample,
            and doubles N. Give one number, or one for each dt. `lag.bands` spaces them.
        learn_carrier: whether to learn the carriers, through the parameter `carrier_shift`.
        bidirectional: adds a pass from each row's end to its start, which the parameter
            `C_reverse` reads out. The layer then takes no state, and cannot step.
        device: where the parameters and buffers live, as in `torch.nn`.
        dtype: that of the parameters.

    Attributes:
        C: (channels, N), a parameter, drawn from N(0, 1). Under "dirac" it is scaled by dt.
        D: (channels,), a parameter, drawn from N(0, 1).
        A: (G, N, N). Like `B` (G, N), `dt` (G,) and `carrier` (G,), it stays float64 under casts.
        memory: the `Memory` of the warp and the basis.
        state_size: N.

    Example:
        >>> layer = LagSSMLayer(8)
        >>> y, state = layer(torch.randn(2, 100, 8))
        >>> y.shape, state.shape
        (torch.Size([2, 100, 8]), torch.Size([2, 8, 64]))
    """

    _FIXED = (*TimedModule._FIXED, "hold", "learn_dt", "learn_carrier", "bidirectional")

    def __init__(
        self,
        channels: int,
        warp: Warp = Exponential(),
        basis: Basis = Legendre(64),
        dt: float | Sequence[float] | Tensor | None = None,
        hold: str = "zoh",
        *,
        learn_dt: bool = False,
        carrier: float | Sequence[float] | Tensor | None = None,
        learn_carrier: bool = False,
        bidirectional: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        channels = checked_channels(channels)
        memory = Memory(warp, basis)
        if hold not in ("zoh", "foh", "dirac"):
            raise ValueError(f"hold must be 'zoh', 'foh' or 'dirac', got {hold!r}")
        if learn_carrier and carrier is None:
            raise ValueError("learn_carrier needs a carrier to start from, got None")
        if not isinstance(bidirectional, (bool, np.bool_)):
            raise TypeError(f"bidirectional must be True or False, got {bidirectional!r}")
        initial = timing.paired(memory, channels, dt, carrier)
        form = _core.parse_hold(hold), carrier is not None
        super().__init__(channels, memory._native.state_size(*form), device, dtype)
        self.memory = memory
        self.hold = hold
        self.learn_dt = learn_dt
        self.learn_carrier = bool(learn_carrier)
        self.bidirectional = bool(bidirectional)
        # Not 0 where `steps` has its fast kernel.
        self._legs_rate = _core.rate_for_steps(memory._native, *form)
        self._initial_dt, self._initial_carrier = initial
        self._allocate_timescales()
        if bidirectional:
            self.C_reverse = nn.Parameter(torch.empty_like(self.C))
        self.reset_parameters()

    def forward(
        self,
        u: Tensor,
        state: Tensor | None = None,
        lengths: Lengths = None,
        *,
        steps: Tensor | None = None,
        resets: Tensor | None = None,
        return_state: bool = True,
        _for: Request | None = None,
    ) -> tuple[Tensor, Any]:
        """Runs the recurrence over whole sequences.

        Args:
            u: (batch, length, channels), with any strides. A single sequence may have no batch.
            state: (batch, channels, N), from an earlier call. None starts from zeros.
            lengths: (batch,). Each row ends there, and what follows is ignored.
            steps: (batch, length), or one for each channel too. The time since the sample before,
                in units of the usual spacing.
            resets: (batch, length) of bool. The state is cleared before those samples.
            return_state: if False, None comes in place of the state, and the call is faster.

        Returns:
            y, shaped like `u` and zero past each row's end, and the last state. That is
            (batch, channels, N), or if the layer is bidirectional, (2, batch, channels, N).
        """
        if _for is not None:
            return self._run_for_hooks(_for, u, state, lengths, steps, resets)
        is_plain = lengths is None and resets is None and not self.bidirectional
        if is_plain and not torch.compiler.is_compiling():
            own = self._checker, self._buffers, self._parameters
            if short := _core.short_forward(*own, u, state, return_state, steps, self._legs_rate):
                return short
        results = self._run("ssm" if return_state else "outputs", u, state, lengths, steps, resets)
        return results[0], results[1] if return_state else None

    def kernel(self, length: int) -> Tensor:
        """The impulse response over `length` samples: (channels, length).

        It has D at lag 0, and has gradients.
        """
        require_one_way(self, "give one causal kernel")
        if not isinstance(length, torch.SymInt) and whole_number("length", length) < 0:
            raise ValueError(f"length must be at least 0, got {length}")
        is_first = torch.arange(length, device=self.signature.device) == 0
        impulse = is_first.to(self.C.dtype)[None, :, None].repeat(1, 1, self.channels)
        if needs_a_call(self, LagSSMLayer.forward):
            y = call_module(self, impulse, return_state=False)[0]
        else:
            y = self._run("outputs", impulse, None, None, None, None)[0]
        return y[0].T.contiguous()

    def frequency_response(self, frequencies: Points) -> Tensor:
        """The gain and phase at K `frequencies`, in cycles a sample: (channels, K), complex.

        It is the Fourier transform of `kernel`, with D, and has gradients.
        """
        if needs_a_call(self, LagSSMLayer.forward):  # pruning and the like supply C from a hook
            call_module(self, self.C.new_zeros(1, 0, self.channels), return_state=False)
        if not isinstance(frequencies, Tensor):
            frequencies = torch.from_numpy(to_array("frequencies", frequencies))
        matrices = self._matrices(self._current_buffers(self._ignores_edits()))
        reverse = self.C_reverse if self.bidirectional else None
        return _ops._frequency_response(frequencies, *matrices, self.C, self.D, reverse)

    def step(
        self,
        u: Tensor,
        state: Tensor | None = None,
        *,
        steps: Tensor | None = None,
        resets: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Runs one sample.

        Args:
            u: (batch, channels).
            state: (batch, channels, N), from an earlier call. None starts from zeros.
            steps: (batch,) or (batch, channels). As in `forward`.
            resets: (batch,) of bool. Those rows are cleared first.

        Returns:
            y, (batch, channels), and the next state.
        """
        if self.bidirectional:
            require_one_way(self, "step")
        is_hooked = needs_a_call(self, LagSSMLayer.forward)
        if steps is None and resets is None and not is_hooked and not torch.compiler.is_compiling():
            results = _core.short_step(
                self._checker, self._buffers, self._parameters, u, state, True, None, 0.0
            )
            if results is not None:
                return results
        u = as_sequence(u, self.channels)
        steps, resets = as_sequence_of("steps", steps, u), as_sequence_of("resets", resets, u)
        if is_hooked:
            y, last = call_module(self, u, state, steps=steps, resets=resets)
        else:
            y, last = self._run("ssm", u, state, None, steps, resets)
        return y.squeeze(-2), last

    def states(
        self,
        u: Tensor,
        state: Tensor | None = None,
        lengths: Lengths = None,
        *,
        steps: Tensor | None = None,
        resets: Tensor | None = None,
    ) -> Tensor:
        """The state after every sample: (batch, length, channels, N).

        `u`, `state`, `lengths`, `steps` and `resets` are as in `forward`.
        """
        if needs_a_call(self, LagSSMLayer.forward):
            return call_module(self, u, state, lengths, steps=steps, resets=resets, _for="states")[
                1
            ]
        return self._run("states", u, state, lengths, steps, resets)[0]

    def encode(
        self,
        u: Tensor,
        state: Tensor | None = None,
        lengths: Lengths = None,
        *,
        steps: Tensor | None = None,
        resets: Tensor | None = None,
    ) -> Tensor:
        """The last state alone: (batch, channels, N).

        `u`, `state`, `lengths`, `steps` and `resets` are as in `forward`.
        """
        if needs_a_call(self, LagSSMLayer.forward):
            return call_module(self, u, state, lengths, steps=steps, resets=resets, _for="encode")[
                1
            ]
        return self._run("encode", u, state, lengths, steps, resets)[0]

    def _timing_of_one_row(self, steps: Tensor | None) -> Tensor | None:
        is_by_channel = isinstance(steps, Tensor) and steps.shape[1:] == (self.channels,)
        return with_batch(
            "steps", steps, *(["length", "channels"] if is_by_channel else ["length,"])
        )

    def _with_dynamics(self, call: Call, steps: Tensor | None) -> Call:
        """The one place where this layer chooses them, as `choose_dynamics` is in C++."""
        if self.bidirectional:
            if call.state is not None:
                require_one_way(self, "take a state")
            call = call._replace(
                direction="both", C_reverse=None if call.C is None else self.C_reverse
            )
        u, lengths = call.u, call.lengths
        buffers = self._current_buffers(self._ignores_edits(steps))
        if steps is None and self._exports_constants(buffers):
            A, B = constant_tables(self._checker, u)
            return call._replace(dynamics="tables", A=A, B=B)
        if steps is None and self._kernels_discretize(u):
            return call._replace(dynamics="timescales", **self._timescales(buffers))
        if steps is None:
            A, B = self._matrices(buffers)
            return call._replace(A=A, B=B)
        check_tensor("steps", steps)
        if self._legs_rate:
            return call._replace(
                dynamics="decays",
                decays=steps.unsqueeze(2) if steps.ndim == 2 else steps,
                log_dt=self._log_decays(buffers, self._legs_rate),
                size=self.state_size,
            )
        dt, carrier = self._bands(buffers)
        learned = self._pair(buffers, "generator", "impulse") if self._learns else None
        A, B, choice = _core.choices_for_steps(
            self.memory._native,
            _core.parse_hold(self.hold),
            learned,
            self._checker.key(),
            dt,
            carrier,
            steps,
            u,
            lengths,
        )
        return call._replace(dynamics="choices", A=A, B=B, choice=choice)

    def resampled(self, factor: float) -> Self:
        """A copy for data sampled `factor` times as often."""
        return resampled(self, factor)

    def frozen(self) -> Self:
        """A copy whose learned timescales and carriers are fixed buffers again."""
        return frozen(self)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draws C and D afresh and refills the buffers, as is needed after `to_empty`."""
        nn.init.normal_(self.C)
        nn.init.normal_(self.D)
        if self.bidirectional:
            nn.init.normal_(self.C_reverse)
        if self.learn_carrier:
            nn.init.zeros_(self.carrier_shift)
        self._fill_buffers(self._initial_timing())
        if has_no_data(self.C):
            return
        dt = torch.from_numpy(np.array(self._initial_dt))
        if self.learn_dt:
            self.log_dt.copy_(placed_like(self.log_dt, dt.log()))
        if self.hold == "dirac":  # impulses add up to a state of order 1 / dt
            scales = dt.index_select(0, group_of_channels(self.channels, len(dt), "cpu"))
            for name in self._readout_names():
                readout = getattr(self, name)
                readout.mul_(placed_like(readout, scales.unsqueeze(1)))

    def _readout_names(self) -> tuple[str, ...]:
        return ("C", "C_reverse") if self.bidirectional else ("C",)

    def extra_repr(self) -> str:
        timescales = f"{len(self._initial_dt)} {'learned ' * self.learn_dt}timescales"
        timescales += f" on {'learned ' * self.learn_carrier}carriers" * bool(self._initial_carrier)
        both_ways = ", bidirectional=True" * self.bidirectional
        return f"{self.channels}, {self.memory}, hold={self.hold}, {timescales}{both_ways}"


def _copy_with_layers(model: _Model) -> tuple[_Model, list[LagSSMLayer]]:
    model = copy.deepcopy(model)
    parts: Any = model if isinstance(model, list | tuple) else [model]
    for part in parts:
        if not isinstance(part, nn.Module):
            raise TypeError(f"model must be a module or a list of them, got {type(part).__name__}")
    # A ModuleList names each module once, however often it is shared.
    layers = [each for each in nn.ModuleList(parts).modules() if isinstance(each, LagSSMLayer)]
    for layer in layers:
        layer._correct_buffers()
        layer._current_buffers()
    return model, layers


def resampled(model: _Model, factor: float) -> _Model:
    """A copy of a model, for data sampled `factor` times as often.

    A channel whose carrier would pass 0.5 cycles a sample is silenced: its row of C becomes zero.

    Args:
        model: any module with LagSSMLayers in it, or a list of modules.
        factor: the new sample rate over the old one.
    """
    if not 0 < real_number("factor", factor) < math.inf:
        raise ValueError(f"factor must be positive and finite, got {factor}")
    model, layers = _copy_with_layers(model)
    for layer in layers:
        copies.resample(layer, factor)
    return model


def frozen(model: _Model) -> _Model:
    """A copy of a model in which learned timescales and carriers are fixed, which is faster.

    Args:
        model: any module with LagSSMLayers in it, or a list of modules.
    """
    model, layers = _copy_with_layers(model)
    for layer in layers:
        copies.freeze(layer)
    return model
