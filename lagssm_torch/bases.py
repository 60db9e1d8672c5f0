"""Bases: the shapes in which a memory describes the past."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, final

from torch import Tensor

from . import _core
from ._nn.convert import (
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
        """The functions at K float64 positions `z`: (size, K)."""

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
    """Polynomials, which suit any warp: sqrt(2n + 1) P_n(2z - 1).

    Args:
        size: the number of functions, from 1 to 1024.
    """

    size: int = 64


@final
@dataclass(frozen=True)
class Fourier(_BuiltInBasis):
    """Sinusoids of position: 1, sqrt(2) cos 2 pi z, sqrt(2) sin 2 pi z, sqrt(2) cos 4 pi z, ...

    Args:
        size: the number of functions, from 1 to 1024.
    """

    size: int


@final
@dataclass(frozen=True)
class Laguerre(_BuiltInBasis):
    """L_n(-ln z). It needs a warp without an end.

    Args:
        size: the number of functions, from 1 to 1024.
    """

    size: int


@final
@dataclass(frozen=True)
class MultiResolution(_BuiltInBasis):
    """Fast and slow memory in one state. It needs the exponential warp.

    `evaluate` gives the functions under a warp of rate 1.

    Args:
        rates: part i has polynomials in exp(-rates[i] a).
        sizes: how many each part has.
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
    """Sinusoids of age, which keep sustained tones. It needs the piecewise-linear warp.

    These are functions of age, and not of position: see `Memory.functions`.

    Args:
        harmonics: the tones have 1 to this many cycles a window. They take 1 + 2 harmonics states.
        legendre: how many decaying polynomials follow them.
    """

    harmonics: int
    legendre: int = 0
