"""Inference in real time."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from . import _core
from ._nn.convert import whole_number
from ._nn.inputs import check_tensor
from ._nn.stream_weights import is_list, stream_weights
from .model import LagSSMModel
from .stack import LagSSMStack, joined_states, states_by_block

_Samples = TypeVar("_Samples", Tensor, np.ndarray[Any, Any])


class Stream:
    """Runs a trained model on the CPU in real time, a piece at a time.

    It adds no delay, and gives the outputs of one long call in eval mode. One thread at a time may
    use a stream. `copy.copy` gives one that shares the tables, with a state of its own.

    Args:
        module: a model, a stack, a block, a layer or a list of blocks. Its weights are copied, so
            after more training, make a new stream.
        batch: the number of rows, each with its own state.
    """

    __slots__ = ("_array_type", "_batch", "_depth", "_is_list", "_native", "_sizes")

    def __init__(self, module: nn.Module | Sequence[nn.Module], batch: int = 1) -> None:
        weights = stream_weights(module)
        stages = weights["stages"]
        self._is_list = is_list(module)
        self._depth = len(stages) if isinstance(module, LagSSMStack | LagSSMModel) else None
        self._batch = whole_number("batch", batch)
        self._native = _core.Stream(weights, self._batch)
        self._sizes: tuple[int, int, int] = self._native.sizes()
        self._array_type = np.float64 if stages[0]["C"].dtype == torch.float64 else np.float32

    @property
    def batch(self) -> int:
        """The number of rows."""
        return self._batch

    @property
    def channels(self) -> int:
        """The width of its layers."""
        return self._sizes[1]

    @property
    def inputs(self) -> int:
        """The features in an input sample. Unless it runs a `LagSSMModel`, its channels."""
        return self._sizes[0]

    @property
    def outputs(self) -> int:
        """The features in an output sample, likewise."""
        return self._sizes[2]

    def __call__(self, u: _Samples) -> _Samples:
        """Runs the next piece of the signal.

        Args:
            u: (batch, length, inputs), of any length. A batch of 1 may be left out.

        Returns:
            (batch, length, outputs). A NumPy array of any floating dtype gives one of that dtype.
        """
        if isinstance(u, np.ndarray):
            return self._on_array(self._native.run, u)
        return self._native.run(u)

    def step(self, u: _Samples) -> _Samples:
        """Runs the next sample: from `u` (batch, inputs) to (batch, outputs)."""
        if isinstance(u, np.ndarray):
            return self._on_array(self._native.step, u)
        return self._native.step(u)

    def _on_array(self, run: Callable[[Tensor], Tensor], u: Any) -> Any:
        return run(self._as_tensor("u", u)).numpy().astype(u.dtype, copy=False)

    def _as_tensor(self, name: str, values: Any) -> Tensor:
        if not isinstance(values, np.ndarray):
            check_tensor(name, values)
            return values
        if values.dtype.kind != "f":
            raise TypeError(f"{name} must have a floating dtype, got {values.dtype}")
        return torch.from_numpy(np.array(values, self._array_type, order="C"))

    @property
    def state(self) -> Any:
        """A copy of the state, shaped as the module returns it. You can assign it too.

        For a list of blocks, it is a list.
        """
        states = self._native.states()
        if self._depth is not None:
            return joined_states(states)
        return states if self._is_list else states[0]

    @state.setter
    def state(self, state: Tensor | Sequence[Tensor | None] | None) -> None:
        if state is None:
            return self.reset()
        if self._is_list and not isinstance(state, (list, tuple)):
            raise TypeError(
                f"state must be a list with an entry for each module, got {type(state).__name__}"
            )
        if isinstance(state, np.ndarray):
            state = self._as_tensor("state", state)
        states: Any = state if self._is_list else [state]
        if self._depth is not None:
            states = states_by_block(state, self._depth)
        self._native.set_states(
            [None if each is None else self._as_tensor("state", each) for each in states]
        )

    def reset(
        self, rows: int | Iterable[int] | Tensor | None = None, *, settled: bool = False
    ) -> None:
        """Forgets the past.

        Args:
            rows: their numbers, or a mask of (batch,). By default, all.
            settled: if False, the state becomes zeros, as in training. If True, it becomes that
                after endless silence, so that a model's biases cause no thump.
        """
        if not isinstance(settled, (bool, np.bool_)):
            raise TypeError(f"settled must be True or False, got {settled!r}")
        if rows is None:
            return self._native.reset(settled)
        listed: Any = rows.tolist() if isinstance(rows, (torch.Tensor, np.ndarray)) else rows
        listed = list(listed) if isinstance(listed, Iterable) else [listed]
        if listed and all(isinstance(each, (bool, np.bool_)) for each in listed):
            if len(listed) != self._batch:
                raise ValueError(
                    f"rows, as a mask, must have batch = {self._batch} entries, got {len(listed)}"
                )
            listed = [row for row, is_chosen in enumerate(listed) if is_chosen]
        self._native.reset_rows([whole_number("rows", row) for row in listed], settled)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin._batch, twin._sizes, twin._is_list = self._batch, self._sizes, self._is_list
        twin._depth, twin._array_type = self._depth, self._array_type
        twin._native = self._native.copy()
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()

    def __reduce__(self) -> str:
        raise TypeError("a Stream cannot be pickled; save its module, and its state")

    def __repr__(self) -> str:
        return f"Stream(batch={self._batch}, channels={self.channels})"
