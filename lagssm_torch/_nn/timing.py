"""Reads a layer's timescales and carriers from its arguments."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _core
from ..memory import Memory
from .convert import real_number, require_constant
from .inputs import Device


def _numbers(name: str, given: Any) -> list[float]:
    if isinstance(given, Tensor | np.ndarray):
        require_constant(name, given)
        given = given.tolist()
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return [real_number(name, value) for value in (given if several else [given])]


def timescales(dt: Any, channels: int) -> list[float]:
    if dt is None:
        return np.geomspace(1e-3, 1e-1, min(channels, 16)).tolist()
    values = _numbers("dt", dt)
    if not 1 <= len(values) <= channels:
        raise ValueError(f"dt must have from 1 to channels = {channels} values, got {len(values)}")
    for value in values:
        if not 0 < value < math.inf:
            raise ValueError(f"dt must be positive and finite, got {value}")
    return values


def carriers(carrier: Any, channels: int) -> list[float]:
    values = _numbers("carrier", carrier)
    _core.check_carriers(values, channels)
    return values


def paired(memory: Memory, channels: int, dt: Any, carrier: Any) -> tuple[list[float], list[float]]:
    """The timescales, and a carrier for each or none at all."""
    if carrier is None:
        return timescales(dt, channels), []
    values = carriers(carrier, channels)
    steps = [] if dt is None and len(values) > 1 else timescales(dt, channels)
    return _core.paired_bands(memory._native, channels, steps, values)


def group_of_channels(channels: int, groups: int, device: Device) -> Tensor:
    """Each channel's timescale."""
    return torch.arange(channels, device=device) * groups // channels
