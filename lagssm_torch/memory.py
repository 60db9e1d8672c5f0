"""A warp and a basis together: the matrices, and the way back from a state to a signal."""

from typing import Any

from torch import Tensor, serialization

from . import _core, bases, warps
from ._nn.convert import Points, precise_device, real_number, require_constant, to_array, to_tensor
from .bases import Basis
from .warps import TimeWarp, Warp


def _checked(name: str, value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__} instance, got {value!r}")
    require_constant(name, value)
    return value


def _read_back(state: Tensor, functions: Tensor) -> Tensor:
    size = len(functions)
    if state.dim() == 0 or state.shape[-1] not in (size, size + 1):
        raise ValueError(
            f"state must have shape (..., {size}), or one more under foh, got {tuple(state.shape)}"
        )
    if not state.is_floating_point():
        raise TypeError(f"state must have a floating dtype, got {state.dtype}")
    place = precise_device(state.device)
    history = state[..., :size].to(place).double() @ functions.to(place)
    return history.to(state.dtype).to(state.device)


class Memory:
    """A warp and a basis together, which define what a state holds.

    The state is c_n = ∫ u(t - a) psi_n(a) w(a) da, and the history is the sum of c_n psi_n(a).
    Results are float64 tensors on the CPU. A bad warp, basis or pair is refused with the reason.

    Args:
        warp: gives the measure w, which weighs each age a.
        basis: gives the functions psi_n.

    Attributes:
        size: N, the number of functions.
        is_exact: whether the state is the exact projection of the history, and A = expm(dt G).
    """

    def __init__(self, warp: Warp, basis: Basis) -> None:
        self.warp: Warp = _checked("warp", warp, Warp)
        self.basis: Basis = _checked("basis", basis, Basis)
        self._native = _core.Memory(warp._native(), basis._native())
        self.size: int = self._native.size()
        self.is_exact: bool = self._native.is_exact()

    def discretize(
        self,
        dt: float,
        hold: str = "zoh",
        *,
        carrier: float | None = None,
        quadrature: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """A (N, N) and B (N,) of the recurrence c[k] = A c[k-1] + B u[k].

        Args:
            dt: the age of one sample.
            hold: "zoh", "foh" or "dirac". Under "foh", a last state keeps the previous sample.
            carrier: a frequency in cycles a sample. The state then has twice the size: its real
                parts, and then its imaginary ones.
            quadrature: takes the general integrator even where there is a closed form.
        """
        if carrier is not None:
            _core.check_carriers([carrier := real_number("carrier", carrier)], 1)
        A, B = self._native.discretize(real_number("dt", dt), str(hold), quadrature, carrier)
        return to_tensor(A), to_tensor(B)

    def generator(self, *, quadrature: bool = False) -> tuple[Tensor, Tensor]:
        """G (N, N) and b (N,) of dc/dt = G c + b u. `quadrature` is as in `discretize`."""
        G, b = self._native.generator(quadrature)
        return to_tensor(G), to_tensor(b)

    def functions(self, ages: Points) -> Tensor:
        """psi_n at K `ages`: (N, K). They are zero where the warp has ended."""
        return to_tensor(self._native.functions(to_array("ages", ages)))

    def measure(self, ages: Points) -> Tensor:
        """How much each of K `ages` matters: (K,). It integrates to 1."""
        return to_tensor(self._native.measure(to_array("ages", ages)))

    def reconstruct(self, state: Tensor, ages: Points) -> Tensor:
        """Reads a signal back from states. It is differentiable in `state`.

        Args:
            state: (..., N).
            ages: (K,). A sample that came j steps ago has an age of about j dt.

        Returns:
            (..., K), in the dtype of `state` and on its device.
        """
        return _read_back(state, self.functions(ages))

    def lag_matrix(self, dt: float) -> Tensor:
        """The paper's literal A_Δ for Δ = `dt`: (N, N). A recurrence on it diverges."""
        return to_tensor(self._native.lag_matrix(real_number("dt", dt)))

    def lag_generator(self) -> Tensor:
        """The paper's literal A_gen: (N, N)."""
        return to_tensor(self._native.lag_generator())

    def __str__(self) -> str:
        return self._native.describe()

    def __repr__(self) -> str:
        return f"Memory({self})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, (self.warp, self.basis)


class TimeVaryingMemory:
    """What the state of a `TimeVaryingLayer` holds. The signal starts at time 0.

    Args:
        warp: a `TimeWarp`.
        basis: its N functions describe the past.
    """

    def __init__(self, warp: TimeWarp, basis: Basis) -> None:
        self.warp: TimeWarp = _checked("warp", warp, TimeWarp)
        self.basis: Basis = _checked("basis", basis, Basis)
        self._native = _core.TimeVaryingMemory(warp._native(), basis._native())
        self.size: int = self._native.size()
        self._is_scaled_legendre: bool = self._native.is_scaled_legendre()

    def discretize(self, time: float, dt: float) -> tuple[Tensor, Tensor]:
        """A_t (N, N) and B_t (N,) for a sample that is held from `time` for `dt`."""
        A, B = self._native.discretize(real_number("time", time), real_number("dt", dt))
        return to_tensor(A), to_tensor(B)

    def functions(self, time: float, moments: Points) -> Tensor:
        """The functions at `time`, for K `moments`: (N, K). Forgotten moments give zero."""
        return to_tensor(
            self._native.functions(real_number("time", time), to_array("moments", moments))
        )

    def reconstruct(self, state: Tensor, time: float, moments: Points) -> Tensor:
        """The signal at K `moments`, from a `state` (..., N) that was taken at `time`: (..., K)."""
        return _read_back(state, self.functions(time, moments))

    def __str__(self) -> str:
        return self._native.describe()

    def __repr__(self) -> str:
        return f"TimeVaryingMemory({self})"

    def __reduce__(self) -> tuple[Any, ...]:
        return TimeVaryingMemory, (self.warp, self.basis)


# Trainers pickle a model's arguments into its checkpoint, which torch loads with weights_only.
serialization.add_safe_globals(
    [
        *(warps.Exponential, warps.Window, warps.PowerLaw, warps.PiecewiseLinear, warps.Scaled),
        *(bases.Legendre, bases.Fourier, bases.Laguerre),
        *(bases.MultiResolution, bases.FrequencyPreserving, Memory, TimeVaryingMemory),
    ]
)
