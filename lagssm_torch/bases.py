"""Bases: the shapes in which a memory describes the past."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, final

from torch import Tensor

from . import _core
from ._convert import (
    Points,
    callback,
    make_fields_plain,
    native_of,
    optional_list,
    real_number,
    to_array,
    to_tensor,
    whole_number,
)


class Basis(ABC):
    """Functions orthonormal on (0, 1]. A subclass sets `size` and defines `evaluate`."""

    size: int

    @abstractmethod
    def evaluate(self, z: Tensor) -> Tensor:
        """The functions at float64 positions, shaped (size, len(z))."""

    def kinks(self) -> Sequence[float]:
        """Optional: the positions where a function is not smooth."""
        return ()

    def _native(self) -> Any:
        size = whole_number(f"{type(self).__name__}.size", getattr(self, "size", None))
        evaluate = callback(self.evaluate, size)
        return _core.CallbackBasis(
            type(self).__name__, size, evaluate, optional_list(self, "kinks")
        )


class _BuiltInBasis(Basis):
    def __init_subclass__(cls) -> None:
        if cls.__module__ != __name__:  # the C++ core would not see the overrides
            raise TypeError(f"{cls.__name__} must subclass Basis, not a built-in basis")

    def __post_init__(self) -> None:
        make_fields_plain(self, whole_number)
        object.__setattr__(self, "size", self._native().size())

    def evaluate(self, z: Points) -> Tensor:
        return to_tensor(self._native().evaluate(to_array("z", z)))

    def _native(self) -> Any:
        return native_of(self, whole_number)


@final
@dataclass(frozen=True)
class Legendre(_BuiltInBasis):
    """sqrt(2n + 1) P_n(2z - 1)."""

    size: int = 64


@final
@dataclass(frozen=True)
class Fourier(_BuiltInBasis):
    """1, sqrt(2) cos 2 pi z, sqrt(2) sin 2 pi z, sqrt(2) cos 4 pi z, ..."""

    size: int


@final
@dataclass(frozen=True)
class Laguerre(_BuiltInBasis):
    """L_n(-ln z). Needs a warp without an end."""

    size: int


@final
@dataclass(frozen=True)
class MultiResolution(_BuiltInBasis):
    """Fast and slow memory in one state: sizes[i] polynomials in exp(-rates[i] a) for each i.

    Needs the exponential warp. `evaluate` gives the functions under a warp of rate 1.
    """

    rates: Sequence[float]
    sizes: Sequence[int]

    def __post_init__(self) -> None:
        object.__setattr__(self, "rates", tuple(real_number("rates", x) for x in self.rates))
        object.__setattr__(self, "sizes", tuple(whole_number("sizes", x) for x in self.sizes))
        super().__post_init__()

    def _native(self) -> Any:
        return _core.MultiResolution(self.rates, self.sizes)


@final
@dataclass(frozen=True)
class FrequencyPreserving(_BuiltInBasis):
    """Sinusoids of age, 1 to `harmonics` cycles a window, then `legendre` decaying polynomials.

    Needs the piecewise-linear warp. These are functions of age: see `Memory.functions`.
    """

    harmonics: int
    legendre: int = 0
