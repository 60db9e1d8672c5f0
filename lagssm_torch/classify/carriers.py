"""Where each block's carriers start."""

from collections.abc import Sequence

import numpy as np

from .. import bands
from ..bands import Bands
from ..bases import Basis
from ..warps import Warp

SPACINGS = ("linear", "logarithmic", "mel")
ASSUMED_RATE = 16_000  # for the mel scale, where the data is not sound


def across_the_spectrum(
    spacing: str,
    channels: int,
    sample_rate: float,
    width: float,
    top: float,
    warp: Warp,
    basis: Basis,
) -> Bands:
    """For the first block, which hears the signal itself. `top` is in cycles a sample."""
    return getattr(bands, spacing)(
        channels, sample_rate, high=top * sample_rate, width=width, warp=warp, basis=basis
    )


def near_zero(channels: int, dt_range: Sequence[float], warp: Warp, basis: Basis) -> Bands:
    """For later blocks, which see how loud each band is. Each carrier is within a band of zero."""
    dt = np.geomspace(dt_range[0], dt_range[1], channels)
    shares = np.arange(channels) * (5**0.5 - 1) / 2 % 1  # the golden ratio spreads them evenly
    widths = dt / bands.linear(1, warp=warp, basis=basis)["dt"][0] / 2
    return Bands(
        warp=warp, basis=basis, dt=dt.tolist(), carrier=(shares * widths).clip(0, 0.5).tolist()
    )
