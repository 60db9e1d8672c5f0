"""The checker of a layer's buffers, from csrc/lagssm/nn/buffers/, and how graphs reach it."""

import itertools
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _core
from ..memory import Memory
from .tracing import is_exporting, outside_the_graph

_numbers = itertools.count()
checkers: "weakref.WeakValueDictionary[int, BufferChecker]" = weakref.WeakValueDictionary()


class BufferChecker(_core.BufferChecker):  # type: ignore[misc]
    """`memory` is a description where there is no A. `form` says whether the layer learns dt, has
    carriers, and learns those."""

    def __init__(
        self,
        memory: Memory | str,
        hold: str = "",
        timing: Sequence[float] = (),
        was_filled: bool = False,
        form: tuple[bool, bool, bool] = (False, False, False),
    ) -> None:
        rest = () if isinstance(memory, str) else (hold, list(timing), form)
        super().__init__(getattr(memory, "_native", memory), *rest)
        self.memory, self.hold, self.was_filled, self.form = memory, hold, was_filled, form
        # As plain values, which a tracer can read.
        self.memory_key: tuple[str, int] = self.key().description, self.key().number
        self.buffer_names: list[str] = self.names()
        # The layer's tensors, for an export, during which the layer holds fake ones.
        self.real: dict[str, Any] = {}
        self.number = next(_numbers)
        checkers[self.number] = self
        # As a tensor, the number is an input of a compiled graph, which equal layers can share.
        with torch.inference_mode(False):
            self.handle = torch.from_numpy(np.array(self.number))

    def __reduce__(self) -> tuple[Any, ...]:
        return BufferChecker, (self.memory, self.hold, self.timing, self.was_filled, self.form)


def traced_buffers(checker: BufferChecker, buffers: Mapping[str, Any], unedited_for: str) -> Any:
    """A compiled graph checks the buffers each time that it runs; an exported one, only now."""
    names = [name for name in checker.buffer_names if buffers.get(name) is not None]
    if not is_exporting():
        given = [buffers[name] for name in names]
        current = _checked_buffers(checker.handle, given, " ".join(names), unedited_for)
        return dict(zip(names, current, strict=True))
    new = {
        name: outside_the_graph(_replacement, checker.number, name, unedited_for) for name in names
    }
    return {name: buffers[name] if own is None else own for name, own in new.items()}


def _replacement(number: int, name: str, unedited_for: str) -> Tensor | None:
    real = checkers[number].real
    with torch._C.DisableTorchFunction():  # or the exporter would record what a user's warp does
        current = checkers[number].checked(real, unedited_for) if real else real
    return None if current.get(name) is real.get(name) else current.get(name)


# It runs on the host, which a CUDA graph would skip. An operator may not return its arguments.
@torch.library.custom_op(
    "lagssm::_checked_buffers", mutates_args=(), tags=[torch.Tag.cudagraph_unsafe]
)
def _checked_buffers(
    handle: Tensor, buffers: list[Tensor], names: str, unedited_for: str
) -> list[Tensor]:
    given = dict(zip(names.split(), buffers, strict=True))
    current = checkers[int(handle)].checked(given, unedited_for)
    if any(current[name].shape != own.shape for name, own in given.items()):
        raise RuntimeError(
            "a compiled call cannot change the number of timescales. Assign layer.dt"
        )
    if len(given) > 2:  # the copies die with the call, so the originals keep the tables cached
        _core.keep_tables_of(*[current[name] for name in list(given)[1:3]])
    return [current[name].clone(memory_format=torch.contiguous_format) for name in given]


@_checked_buffers.register_fake
def _(handle: Tensor, buffers: list[Tensor], names: str, unedited_for: str) -> list[Tensor]:
    types = [torch.uint8 if name == "signature" else torch.float64 for name in names.split()]
    return [
        own.new_empty(own.shape, dtype=dtype) for own, dtype in zip(buffers, types, strict=True)
    ]


# Buffers that learn, or that vmap batches, pass through as they are.
_checked_buffers.register_autograd(lambda _, grads: (None, grads, None, None))
_checked_buffers.register_vmap(
    lambda _, dims, handle, buffers, *rest: ([own.clone() for own in buffers], dims[1])
)
