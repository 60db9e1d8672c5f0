"""Carriers that tile a range of frequencies, each with a dt that matches its band.

Each function returns keyword arguments for a layer, a block, a stack or a model:

    layer = lag.LagSSMLayer(32, **lag.bands.mel(32, sample_rate=8000), learn_carrier=True)
"""

from typing import TypedDict

from . import _core
from ._nn.convert import real_number, whole_number
from .bases import Basis, Legendre
from .memory import Memory
from .warps import Exponential, Warp


class Bands(TypedDict):
    """The memory too, since dt suits that one alone. Carriers are in cycles a sample."""

    warp: Warp
    basis: Basis
    dt: list[float]
    carrier: list[float]


def _spaced(
    spacing: str,
    count: int,
    sample_rate: float,
    low: float | None,
    high: float | None,
    width: float,
    warp: Warp,
    basis: Basis,
) -> Bands:
    dt, carrier = _core.spaced_bands(
        Memory(warp, basis)._native,
        whole_number("count", count),
        getattr(_core.Spacing, spacing),
        real_number("sample_rate", sample_rate),
        None if low is None else real_number("low", low),
        None if high is None else real_number("high", high),
        real_number("width", width),
    )
    return Bands(warp=warp, basis=basis, dt=dt, carrier=carrier)


def linear(
    count: int,
    sample_rate: float = 1.0,
    *,
    low: float = 0.0,
    high: float | None = None,
    width: float = 1.0,
    warp: Warp = Exponential(),
    basis: Basis = Legendre(4),
) -> Bands:
    """Bands of equal width.

    Args:
        count: how many. A layer needs at least as many channels.
        sample_rate: the unit of `low` and `high`. By default they are in cycles a sample.
        low: the lower edge of the first band.
        high: the upper edge of the last; by default half the sample rate.
        width: scales each band. At 1, neighbours meet where each holds half of a tone's energy.
        warp: the memory's warp.
        basis: its basis. The state has twice as many numbers.
    """
    return _spaced("linear", count, sample_rate, low, high, width, warp, basis)


def logarithmic(
    count: int,
    sample_rate: float = 1.0,
    *,
    low: float | None = None,
    high: float | None = None,
    width: float = 1.0,
    warp: Warp = Exponential(),
    basis: Basis = Legendre(4),
) -> Bands:
    """As many bands in each octave, by default over eight octaves.

    `count`, `sample_rate`, `low`, `high`, `width`, `warp` and `basis` are as in `linear`.
    """
    return _spaced("logarithmic", count, sample_rate, low, high, width, warp, basis)


def mel(
    count: int,
    sample_rate: float,
    *,
    low: float = 0.0,
    high: float | None = None,
    width: float = 1.0,
    warp: Warp = Exponential(),
    basis: Basis = Legendre(4),
) -> Bands:
    """Bands of equal width on HTK's mel scale. Frequencies are in Hz.

    `count`, `sample_rate`, `low`, `high`, `width`, `warp` and `basis` are as in `linear`.
    """
    return _spaced("mel", count, sample_rate, low, high, width, warp, basis)
