"""What moves a LagSSMLayer's state: dt and the carriers, and the A and B that follow from them."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..memory import Memory
from . import timing as timings
from .buffered import LEARNED_TIMING, TrackedTensor
from .checker import BufferChecker
from .convert import precise_device
from .module import MemoryModule
from .standalone import are_constant, constant_matrices
from .tracing import after, has_no_data, is_exporting_standalone, outside_the_graph

_ops = torch.ops.lagssm


def _buffer(buffers: Mapping[str, Any], name: str) -> Tensor:
    if buffers.get(name) is None:  # so that torch looks among the parameters
        raise AttributeError(name)
    return buffers[name]


def _most_few_states(device: torch.device, dtype: torch.dtype) -> int:
    return _ops._most_few_states(device, dtype)


class TimedModule(MemoryModule):
    """Each of those may be fixed or learned, and may be read, assigned or edited."""

    memory: Memory
    hold: str
    learn_dt: bool
    learn_carrier: bool
    log_dt: Tensor  # these two exist if they are learned
    carrier_shift: Tensor
    _legs_rate: float
    _initial_dt: list[float]
    _initial_carrier: list[float]

    @property
    def _learns(self) -> bool:
        """Whether each call makes A and B afresh."""
        return self.learn_dt or self.learn_carrier

    @property
    def A(self) -> Tensor:
        """(G, N, N), float64."""
        return self._matrix("A")

    @property
    def B(self) -> Tensor:
        """(G, N), float64."""
        return self._matrix("B")

    @property
    def dt(self) -> Tensor:
        """(G,), float64. Assigning or editing it rebuilds A and B."""
        return self._learned_dt() if self.learn_dt else self._timing("dt")

    @property
    def carrier(self) -> Tensor | None:
        """(G,), float64, in cycles a sample, or None. Assigning or editing it rebuilds A and B."""
        if self.learn_carrier:
            self._correct_buffers()
            return self._bands(self._buffers)[1]
        return self._timing("carrier") if self._initial_carrier else None

    def _timing(self, name: str) -> Tensor:
        """The buffer dt or carrier, for a user who may edit it."""
        if torch.compiler.is_compiling():
            return _buffer(self._buffers, name)
        self._correct_buffers(only_for=name, reads_values=self._checker.are_broadcast)
        own = _buffer(self._buffers, name)
        return own if own.is_cpu or has_no_data(own) else own.as_subclass(TrackedTensor)

    def _ignores_edits(self, steps: Tensor | None = None) -> str:
        """What in a call works from the memory itself, and not from the buffers. May be empty."""
        if steps is not None and (self._legs_rate or not self._learns):
            return "steps"
        # A saved compiled graph keeps only attributes that it read, and the checker needs `memory`.
        return "learning" if not self.memory.is_exact and self._learns else ""

    def _bands(self, buffers: Mapping[str, Any]) -> tuple[Tensor, Tensor | None]:
        """The current dt and carrier."""
        dt = self._learned_dt() if self.learn_dt else _buffer(buffers, "dt")
        if not self.learn_carrier:
            return dt, buffers.get("carrier")
        shift = self._unrounded("carrier_shift")
        return dt, _ops._shifted_carriers(buffers["initial_carrier"], shift, dt)

    def _pair(self, buffers: Mapping[str, Any], first: str, second: str) -> tuple[Tensor, Tensor]:
        """Two of the buffers, or the parameters or parametrisations that took their place."""
        if first in buffers and second in buffers:
            return buffers[first], buffers[second]
        return getattr(self, first), getattr(self, second)

    def _kernels_discretize(self, u: Tensor) -> bool:
        """Whether the kernels for this input make A and B from the parameters themselves.

        Otherwise a compiled graph must see the matrix exponential, to keep it out of CUDA graphs.
        """
        if not self._learns or not self.memory.is_exact or is_exporting_standalone():
            return False
        if u.is_cpu and not self._initial_carrier:
            return True
        return self.state_size <= outside_the_graph(_most_few_states, u.device, u.dtype)

    def _timescales(self, buffers: Mapping[str, Any]) -> dict[str, Any]:
        """The fields of a call with the dynamics "timescales"."""
        A, B = self._pair(buffers, "generator", "impulse")
        return {
            "A": A,
            "B": B,
            "log_dt": self._unrounded("log_dt") if self.learn_dt else buffers["dt"].log(),
            "carrier": buffers.get("initial_carrier" if self.learn_carrier else "carrier"),
            "carrier_shift": self._unrounded("carrier_shift") if self.learn_carrier else None,
            "hold": self.hold,
        }

    def _log_decays(self, buffers: Mapping[str, Any], rate: float) -> Tensor:
        """The logarithm of rate times dt, which multiplies a call's steps."""
        if not self.learn_dt:
            return (buffers["dt"] if rate == 1 else rate * buffers["dt"]).log()
        log_dt = self._unrounded("log_dt") if rate == 1 else (rate * self._learned_dt()).log()
        return after(log_dt, buffers["signature"])

    def _exports_constants(self, buffers: Mapping[str, Any]) -> bool:
        """Whether a graph that runs without lagssm is being traced, and gets A and B ready made."""
        return is_exporting_standalone() and are_constant(
            self._checker, {**self._parameters, **buffers}
        )

    def _matrices(self, buffers: Mapping[str, Any]) -> tuple[Tensor, Tensor]:
        """Those of a layer that learns may belong to the cache, so nobody may write to them."""
        if not self._learns:
            return self._pair(buffers, "A", "B")
        if self._exports_constants(buffers):
            return constant_matrices(self._checker)
        system, (dt, carrier) = self._pair(buffers, "generator", "impulse"), self._bands(buffers)
        if is_exporting_standalone():
            if carrier is not None or not self.memory.is_exact:
                raise RuntimeError(
                    "cannot export a layer whose timescales or carriers are pruned, parametrised "
                    "or not yet loaded. Remove that first"
                )
            return _ops._exponentiate_portable(*system, dt, self.hold)
        if not self.memory.is_exact:  # whose generator is not used
            dt = after(dt, buffers["signature"])
        return _ops._learned_matrices(*system, dt, carrier, self.hold, *self._checker.memory_key)

    def _matrix(self, name: str) -> Tensor:
        """A or B for a user, who may be about to fill it, so unusable buffers are no error."""
        self._correct_buffers(only_for="" if self._learns else name)
        buffers = self._current_buffers() if torch.compiler.is_compiling() else self._buffers
        if self._learns:
            return self._matrices(buffers)["AB".index(name)].clone()
        return _buffer(buffers, name)

    def _unrounded(self, name: str) -> Tensor:
        """The parameter log_dt or carrier_shift. In a half type, dt would move by up to 3%."""
        parameter: Tensor = getattr(self, name)
        if parameter.element_size() < 4:
            raise RuntimeError(
                f"{name} was rounded to {parameter.dtype}, expected float32 or float64. Load with "
                "no "
                "dtype and then cast with .to(), which spares it. Under FSDP2, first call "
                "fully_shard on each LagSSMLayer with no param_dtype"
            )
        return parameter

    def _learned_dt(self) -> Tensor:
        log_dt = self._unrounded("log_dt")
        return log_dt.to(precise_device(log_dt.device)).double().exp()

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in ("A", "B", "dt", "carrier"):
            super().__setattr__(name, value)
            if name in LEARNED_TIMING:
                self._mark_timing()
            return
        if name == "carrier" and not self._initial_carrier:
            raise AttributeError("this layer has no carrier; construct another with carrier=")
        if name not in self._checker.buffer_names:
            from_dt = name != "carrier" and self.learn_dt
            source, flag = ("log_dt", "dt") if from_dt else ("carrier_shift", "carrier")
            raise AttributeError(
                f"{name} follows from {source} under learn_{flag}; edit {source} instead"
            )
        if name in ("dt", "carrier"):
            value = self._as_timing(name, value)
        elif isinstance(value, Tensor) and not (
            value.requires_grad or isinstance(value, nn.Parameter)
        ):
            value = value.double()  # marks it as meant, whereas a loader's narrow type is refused
        super().__setattr__(name, value)
        if name in ("dt", "carrier"):  # now, since the shapes of A and B follow its length
            self._correct_buffers()

    def _as_timing(self, name: str, value: Any) -> Tensor:
        own = _buffer(self._buffers, name)
        read = timings.timescales if name == "dt" else timings.carriers
        if isinstance(value, TrackedTensor):  # as after `layer.dt *= 2`
            value = value.detach()
        if not isinstance(value, Tensor):
            value = own.new_tensor(read(value, self.channels), dtype=torch.float64)
        elif value.requires_grad or isinstance(value, nn.Parameter):
            raise ValueError(
                f"{name} gets no gradient, but got a tensor that wants one; use learn_{name}"
            )
        elif not (own.is_meta or value.is_meta):  # where loaders assign uninitialised memory
            read(value, self.channels)
        if not self._initial_carrier or value.shape == own.shape:
            return value
        if value.numel() != 1:
            raise ValueError(
                f"{name} must have one value, or one for each of the {len(own)} bands, "
                f"got {value.numel()}"
            )
        return value.expand_as(own).clone()

    def _initial_timing(self) -> list[float]:
        """The numbers of the buffers dt and carrier, as far as the layer has them."""
        return ([] if self.learn_dt else self._initial_dt) + self._initial_carrier

    def _new_checker(self, was_filled: bool = False) -> BufferChecker:
        form = bool(self.learn_dt), bool(self._initial_carrier), self.learn_carrier
        return BufferChecker(self.memory, self.hold, self._initial_timing(), was_filled, form)

    def _allocate_timescales(self) -> None:
        groups, size = len(self._initial_dt), self.memory.size
        dtype = torch.promote_types(self.C.dtype, torch.float32)
        for name, learns in zip(LEARNED_TIMING, (self.learn_dt, self.learn_carrier), strict=True):
            if learns:
                setattr(self, name, nn.Parameter(self.C.new_empty(groups, dtype=dtype)))
        shapes = {"A": (groups, *2 * [self.state_size]), "B": (groups, self.state_size)}
        shapes |= {"generator": (size, size), "impulse": (size,)}
        shapes |= dict.fromkeys(("dt", "carrier", "initial_carrier"), (groups,))
        self._allocate_buffers(self._new_checker(), shapes)
