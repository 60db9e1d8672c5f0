"""Time warps: how a memory spreads its attention over the past."""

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
)


class Warp(ABC):
    """Maps an age to a position that falls from 1 to 0. Subclass it for a warp of your own.

    Methods take and return float64 tensors of shape (K,).
    """

    @abstractmethod
    def position(self, ages: Tensor) -> Tensor:
        """z(a) at each of `ages`. It is never below 0."""

    @abstractmethod
    def measure(self, ages: Tensor) -> Tensor:
        """w(a) = -z'(a) at each of `ages`. It must not grow with age."""

    def kinks(self) -> Sequence[float]:
        """Optional: the ages where the measure is not smooth."""
        return ()

    def period(self) -> float:
        """Optional: if positive, every multiple of it is a kink."""
        return 0.0

    def age(self, z: Tensor) -> Tensor:
        """Optional: the age at each position `z`. By default it is found by bisection."""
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
    """Detail that fades steadily: z = exp(-rate a).

    Args:
        rate: 95% of the measure is in the last 3 / (rate dt) samples.
    """

    rate: float = 1.0


@final
@dataclass(frozen=True)
class Window(_BuiltInWarp):
    """Even detail, and nothing older: z = 1 - a / length.

    Args:
        length: the window holds the last length / dt samples.
    """

    length: float = 1.0

    def kinks(self) -> Sequence[float]:
        return (self.length,)


@final
@dataclass(frozen=True)
class PowerLaw(_BuiltInWarp):
    """A heavy tail: z = (1 + a / scale) ** -exponent.

    Args:
        exponent: the smaller, the heavier the tail.
        scale: the age at which the tail sets in.
    """

    exponent: float = 1.0
    scale: float = 1.0


@final
@dataclass(frozen=True)
class PiecewiseLinear(_BuiltInWarp):
    """A row of windows n = 1, 2, ..., each with even detail and a smaller share than the last.

    Args:
        window: the length of each, which is window / dt samples.
        ratio: the shares are proportional to ratio ** n. It is 0.5 if there is no `power`.
        power: instead, they are proportional to n ** -power.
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
    """A warp that changes with time. Moments at a position of 0 or less are forgotten.

    Methods take and return float64 tensors of shape (K,).
    """

    @abstractmethod
    def position(self, time: float, moments: Tensor) -> Tensor:
        """sigma_t(s) at t = `time`, for each s of `moments`. It rises with s, to 1 at s = t."""

    @abstractmethod
    def measure(self, time: float, moments: Tensor) -> Tensor:
        """The derivative of `position` in s, at `time` and for each of `moments`."""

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
