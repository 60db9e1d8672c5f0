"""Between tensors and the float64 NumPy arrays that the C++ core takes."""

import dataclasses
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .. import _core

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
    if isinstance(value, Tensor):
        require_constant(name, value)
    return float(value)


def require_constant(name: str, value: Any) -> None:
    """For what is read once, as plain numbers."""
    if _wants_a_gradient(value, depth=4):
        raise ValueError(
            f"{name} is or holds a tensor that requires a gradient, but it is read as a constant, "
            "and would get none. Detach it. To learn timescales or carriers, construct the layer "
            "with learn_dt=True or learn_carrier=True"
        )


def _wants_a_gradient(value: Any, depth: int) -> bool:
    if isinstance(value, Tensor):
        return value.requires_grad
    if isinstance(value, torch.nn.Module) and any(p.requires_grad for p in value.parameters()):
        return True
    held = value if isinstance(value, list | tuple | Mapping) else getattr(value, "__dict__", ())
    parts = held.values() if isinstance(held, Mapping) else held
    return depth > 0 and any(_wants_a_gradient(part, depth - 1) for part in parts)


def make_fields_plain(instance: Any, convert: Callable[[str, Any], Any]) -> None:
    """Makes a frozen dataclass's numbers Python's own, which any loader takes."""
    for field in dataclasses.fields(instance):
        value = getattr(instance, field.name)
        if isinstance(value, Tensor | np.generic | np.ndarray):
            object.__setattr__(instance, field.name, convert(field.name, value))


def native_of(instance: Any, convert: Callable[[str, Any], Any]) -> Any:
    """The C++ class of a built-in warp's or basis's name, constructed from its fields."""
    names = [field.name for field in dataclasses.fields(instance)]
    return getattr(_core, type(instance).__name__)(
        *(convert(n, getattr(instance, n)) for n in names)
    )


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
