"""Between tensors and the float64 NumPy arrays that the C++ core takes."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.float64]
Points = Tensor | Array | Sequence[float]


def whole_number(name: str, value: Any) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    number = operator.index(value)
    if abs(number) >= 2**63:
        raise ValueError(f"{name} must fit in 64 bits, got {number}")
    return number


def real_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, got {value!r}")
    return float(value)


def precise_device(device: torch.device) -> torch.device:
    """Where float64 tensors live for work on `device`: the CPU, if it has none, as Apple's."""
    is_able = device.type in ("cpu", "cuda", "meta") or torch.ops.lagssm._has_float64(device)
    return device if is_able else torch.device("cpu")


def to_array(name: str, points: Points) -> Array:
    if isinstance(points, Tensor):
        if points.requires_grad:
            raise ValueError(f"{name} gets no gradient, but it requires one; pass {name}.detach()")
        points = points.cpu().double().numpy()
    array = np.asarray(points, dtype=np.float64)
    if array.ndim != 1:
        raise ValueError(f"{name} must have one dimension, got shape {array.shape}")
    return array


def to_tensor(array: Array) -> Tensor:
    return torch.from_numpy(np.array(array, order="C"))


def callback(method: Callable[..., Tensor], rows: int | None = None) -> Callable[..., Array]:
    """Wraps a user's method, whose last argument is a tensor of points, for the core to call."""

    def call(*arguments: Any) -> Array:
        points = to_tensor(arguments[-1])
        with torch.device("cpu"), torch.no_grad():
            result = method(*arguments[:-1], points)
        expected = (len(points),) if rows is None else (rows, len(points))
        name = getattr(method, "__qualname__", repr(method))
        if not isinstance(result, Tensor) or result.dtype != torch.float64:
            got = result.dtype if isinstance(result, Tensor) else type(result).__name__
            raise TypeError(f"{name} must return a float64 tensor, got {got}")
        if result.shape != expected:
            raise ValueError(f"{name} must return shape {expected}, got {tuple(result.shape)}")
        return result.detach().numpy()

    return call


def optional_list(owner: object, name: str) -> list[float]:
    """An optional list of numbers that a user may write as a method or as an attribute."""
    value = getattr(owner, name)
    return [real_number(name, item) for item in (value() if callable(value) else value)]
