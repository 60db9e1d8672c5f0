"""Keeps a layer's buffers true to its memory. csrc/lagssm/nn/buffers/ has the rules."""

import itertools
import os
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _core
from ._tracing import is_exporting, outside_the_graph
from .memory import Memory

_NAMES = ("signature", "A", "B", "dt", "generator", "impulse", "carrier", "initial_carrier")
_numbers = itertools.count()
_keepers: "weakref.WeakValueDictionary[int, Keeper]" = weakref.WeakValueDictionary()


class Keeper(_core.BufferKeeper):  # type: ignore[misc]
    """The C++ keeper, able to be copied and pickled with its layer.

    `memory` is a description where there is no A. `timing` has the numbers of the buffers dt and
    carrier. `form` says whether it learns dt, has carriers, and learns those.
    """

    def __init__(
        self,
        memory: Memory | str,
        hold: str = "",
        timing: Sequence[float] = (),
        was_filled: bool = False,
        form: tuple[bool, bool, bool] | None = None,
    ) -> None:
        self.form = form or (not timing, False, False)  # earlier releases pickled none
        if isinstance(memory, str):
            super().__init__(memory)
        else:
            super().__init__(memory._native, hold, list(timing), was_filled, *self.form)
        self.arguments = memory, hold
        # As plain values, which a tracer can read.
        self.memory_key: tuple[str, int] = self.key().description, self.key().number
        learned = ["log_dt"] * self.form[0] + ["carrier_shift"] * self.form[2]
        self.sources: list[str] = self.names()[1:] + learned  # what A and B follow from
        # Those tensors, during an export, which gives the layer itself stand-ins with no values.
        self.real: dict[str, Tensor] = {}
        self.number = next(_numbers)
        _keepers[self.number] = self
        # As a tensor, the number is an input of a compiled graph, which equal layers can share.
        with torch.inference_mode(False):
            self.handle = torch.from_numpy(np.array(self.number))

    def __reduce__(self) -> tuple[Any, ...]:
        return Keeper, (*self.arguments, *self.history(), self.form)


def traced_buffers(
    keeper: Keeper, buffers: Mapping[str, Tensor | None], unedited_for: str
) -> Mapping[str, Tensor | None]:
    """The buffers for a graph to run on.

    A compiled graph asks the keeper each time that it runs, as an eager call does, so it cannot go
    stale. An exported one must run without the layer, so its buffers are checked now.
    """
    if is_exporting():
        outside_the_graph(_check_last_seen, keeper.number, unedited_for)
        return buffers
    names = [name for name in _NAMES if buffers.get(name) is not None]
    given = [buffers[name] for name in names]
    current = _current_buffers(keeper.handle, given, " ".join(names), unedited_for)
    return dict(zip(names, current, strict=True))


def keeper_numbered(number: int) -> Keeper:
    return _keepers[number]


def _check_last_seen(number: int, unedited_for: str) -> bool:
    _keepers[number].check_last_seen(unedited_for)
    return True


# It runs on the host, which a CUDA graph would skip.
@torch.library.custom_op(
    "lagssm::_current_buffers", mutates_args=(), tags=[torch.Tag.cudagraph_unsafe]
)
def _current_buffers(
    handle: Tensor, buffers: list[Tensor], names: str, unedited_for: str
) -> list[Tensor]:
    given = dict(zip(names.split(), buffers, strict=True))
    current = _keepers[int(handle)].copies_of_current(given, unedited_for)
    for name, buffer in given.items():
        if current[name].shape != buffer.shape:
            raise RuntimeError(
                f"{name} has shape {tuple(buffer.shape)}, which a compiled call cannot change to "
                f"{tuple(current[name].shape)}. Assign layer.dt"
            )
    return [current[name] for name in given]


@_current_buffers.register_fake
def _(handle: Tensor, buffers: list[Tensor], names: str, unedited_for: str) -> list[Tensor]:
    types = [torch.uint8 if name == "signature" else torch.float64 for name in names.split()]
    return [
        own.new_empty(own.shape, dtype=dtype) for own, dtype in zip(buffers, types, strict=True)
    ]


# Buffers that learn, or that vmap batches, pass through as they are.
_current_buffers.register_autograd(lambda _, grads: (None, grads, None, None))
_current_buffers.register_vmap(
    lambda _, dims, handle, buffers, *rest: ([own.clone() for own in buffers], dims[1])
)


def drops_values(convert: Callable[[Tensor], Tensor]) -> bool:
    """Whether this function, given to `Module._apply`, is one like that of `to_empty`."""
    probe = torch.frombuffer(bytearray(os.urandom(32)), dtype=torch.uint8)
    converted = convert(probe)
    return not converted.is_meta and converted.tolist() != probe.tolist()
