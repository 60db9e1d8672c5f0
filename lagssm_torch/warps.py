"""Time warps: how a memory spreads its attention over the past."""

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
)


class Warp(ABC):
    """Maps an age to a position that falls from 1 to 0. Methods use float64 tensors."""

    @abstractmethod
    def position(self, ages: Tensor) -> Tensor:
        """z(a), never below 0."""

    @abstractmethod
    def measure(self, ages: Tensor) -> Tensor:
        """w(a) = -z'(a). It must not grow with age."""

    def kinks(self) -> Sequence[float]:
        """Optional: the ages where the measure is not smooth."""
        return ()

    def period(self) -> float:
        """Optional: if positive, every multiple of it is a kink."""
        return 0.0

    def age(self, z: Tensor) -> Tensor:
        """Optional: the inverse of `position`. Bisection by default."""
        return to_tensor(self._native().age(to_array("z", z)))

    def _native(self) -> Any:
        inverse = None if type(self).age is Warp.age else callback(self.age)
        # A subclass may well keep an attribute of its own under the name `period`.
        period = real_number("period", self.period()) if callable(self.period) else 0.0
        position, measure = callback(self.position), callback(self.measure)
        kinks = optional_list(self, "kinks")
        return _core.CallbackWarp(type(self).__name__, position, measure, inverse, kinks, period)


class _BuiltInWarp(Warp):
    def __init_subclass__(cls) -> None:
        if cls.__module__ != __name__:  # the C++ core would not see the overrides
            raise TypeError(f"{cls.__name__} must subclass Warp, not a built-in warp")

    def __post_init__(self) -> None:
        make_fields_plain(self, real_number)
        self._native()

    def position(self, ages: Points) -> Tensor:
        return to_tensor(self._native().position(to_array("ages", ages)))

    def measure(self, ages: Points) -> Tensor:
        return to_tensor(self._native().measure(to_array("ages", ages)))

    def _native(self) -> Any:
        return native_of(self, real_number)


@final
@dataclass(frozen=True)
class Exponential(_BuiltInWarp):
    """z = exp(-rate a)."""

    rate: float = 1.0


@final
@dataclass(frozen=True)
class Window(_BuiltInWarp):
    """z = 1 - a / length, and nothing older."""

    length: float = 1.0

    def kinks(self) -> Sequence[float]:
        return (self.length,)


@final
@dataclass(frozen=True)
class PowerLaw(_BuiltInWarp):
    """z = (1 + a / scale) ** -exponent: a heavy tail."""

    exponent: float = 1.0
    scale: float = 1.0


@final
@dataclass(frozen=True)
class PiecewiseLinear(_BuiltInWarp):
    """Window n = 1, 2, ... gets a share proportional to ratio ** n or to n ** -power.

    With neither, the ratio is 0.5.
    """

    window: float = 1.0
    ratio: float | None = None
    power: float | None = None

    def period(self) -> float:
        return self.window

    def _native(self) -> Any:
        window = real_number("window", self.window)
        if self.power is None:
            ratio = 0.5 if self.ratio is None else real_number("ratio", self.ratio)
            return _core.PiecewiseLinear(window, ratio)
        if self.ratio is not None:
            raise ValueError(f"give ratio or power, not both; got {self.ratio} and {self.power}")
        return _core.PiecewiseLinear.with_power(window, real_number("power", self.power))


class TimeWarp(ABC):
    """A warp that changes with time. Moments at a position of 0 or less are forgotten."""

    @abstractmethod
    def position(self, time: float, moments: Tensor) -> Tensor:
        """sigma_t(s): it rises with the moment s, to 1 at s = time."""

    @abstractmethod
    def measure(self, time: float, moments: Tensor) -> Tensor:
        """The derivative of `position` in s."""

    def _native(self) -> Any:
        return _core.CallbackTimeWarp(
            type(self).__name__, callback(self.position), callback(self.measure)
        )


@final
@dataclass(frozen=True)
class Scaled(TimeWarp):
    """sigma_t(s) = s / t: all of the past, evenly. With Legendre, the original HiPPO-LegS."""

    def __init_subclass__(cls) -> None:
        raise TypeError(f"{cls.__name__} must subclass TimeWarp, not a built-in warp")

    def position(self, time: float, moments: Points) -> Tensor:
        return to_tensor(self._native().position(time, to_array("moments", moments)))

    def measure(self, time: float, moments: Points) -> Tensor:
        return to_tensor(self._native().measure(time, to_array("moments", moments)))

    def _native(self) -> Any:
        return _core.Scaled()
