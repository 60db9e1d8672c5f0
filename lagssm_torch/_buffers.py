"""Keeps a layer's buffers true to its memory. The rules are in csrc/lagssm/nn/buffers/keeper.h."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from . import _core
from .memory import Memory


class Keeper(_core.BufferKeeper):  # type: ignore[misc]
    """The C++ keeper, able to be copied and pickled with its layer.

    `memory` is a description where there is no A. `dt` is empty where it is learned.
    """

    def __init__(
        self,
        memory: Memory | str,
        hold: str = "",
        dt: Sequence[float] = (),
        was_filled: bool = False,
    ) -> None:
        if isinstance(memory, str):
            super().__init__(memory)
        else:
            super().__init__(memory._native, hold, list(dt), was_filled)
        self.arguments = memory, hold

    def __reduce__(self) -> tuple[Any, ...]:
        return Keeper, (*self.arguments, *self.knowledge())


def drops_values(convert: Callable[[Tensor], Tensor]) -> bool:
    """Whether this function, given to `Module._apply`, is one like that of `to_empty`."""
    probe = torch.frombuffer(bytearray(os.urandom(32)), dtype=torch.uint8)
    converted = convert(probe)
    return not converted.is_meta and converted.tolist() != probe.tolist()
