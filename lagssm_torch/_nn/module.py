"""What the layers share: a readout, and how they build a call."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from .._stored import restore_layer
from .buffered import LEARNED_TIMING, BufferedModule
from .call import Call, Request, run
from .checker import BufferChecker
from .hooks import HookedModule
from .inputs import Device, Lengths, check_tensor, checked_lengths, with_batch


class MemoryModule(BufferedModule, HookedModule):
    _FIXED: ClassVar[tuple[str, ...]] = ("channels", "state_size", "memory")

    def __init__(self, channels: int, size: int, device: Device, dtype: torch.dtype | None) -> None:
        super().__init__()
        self.channels = channels
        self.state_size = size
        if dtype is not None and not dtype.is_floating_point:
            raise TypeError(f"dtype must be a floating type, got {dtype}")
        self.C = nn.Parameter(torch.empty(channels, size, device=device, dtype=dtype))
        self.D = nn.Parameter(torch.empty(channels, device=device, dtype=dtype))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._FIXED and self.__dict__.get(name, value) != value:
            raise AttributeError(
                f"{name} is {self.__dict__[name]!r}, and the layer was built for that. "
                f"Construct another layer for {value!r}"
            )
        super().__setattr__(name, value)

    def _new_checker(self, was_filled: bool = False) -> BufferChecker:
        raise NotImplementedError

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_checker" not in state:
            restore_layer(self)
        self._mark_timing()

    def named_modules(self, *args: Any, **kwargs: Any) -> Iterator[tuple[str, nn.Module]]:
        """A model's `parameters()` passes through here."""
        if not torch.compiler.is_dynamo_compiling():
            self._mark_timing()
        return super().named_modules(*args, **kwargs)

    def _mark_timing(self) -> None:
        """Weight decay would drag dt toward 1. Copies and loaders drop a parameter's marks."""
        for name in LEARNED_TIMING:
            if (parameter := self._parameters.get(name)) is not None:
                parameter._no_weight_decay = True  # type: ignore[attr-defined]

    def _run(
        self,
        request: Request,
        u: Tensor,
        state: Tensor | None,
        lengths: Lengths,
        timing: Any,
        resets: Tensor | None,
    ) -> list[Tensor]:
        """Builds the call, and runs it. `timing` is `steps` or `start`."""
        lengths = checked_lengths(u, self.channels, lengths)
        if is_one_row := u.ndim == 2:
            u, timing = u.unsqueeze(0), self._timing_of_one_row(timing)
            state = with_batch("state", state, "channels", "N")
            resets = with_batch("resets", resets, "length,")
        if resets is not None:
            check_tensor("resets", resets)
        C, D = (self.C, self.D) if request in ("ssm", "outputs") else (None, None)
        call = Call(u, C=C, D=D, state=state, lengths=lengths, resets=resets, request=request)
        results = run(self._with_dynamics(call, timing))
        # Counted from the end, since a bidirectional layer's states have a leading 2.
        batch = -4 if request == "states" else -3
        return [result.squeeze(batch) for result in results] if is_one_row else results

    def _timing_of_one_row(self, timing: Any) -> Any:
        return timing

    def _with_dynamics(self, call: Call, timing: Any) -> Call:
        raise NotImplementedError

    def _run_for_hooks(
        self,
        request: Request,
        u: Tensor,
        state: Tensor | None,
        lengths: Lengths,
        timing: Any,
        resets: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """The result of `states` or `encode`, after the y that a hook on forward expects."""
        (result,), dtype = self._run(request, u, state, lengths, timing, resets), self.C.dtype
        state = None if state is None else state.to(dtype)  # those two take any dtype
        return self._run("outputs", u.to(dtype), state, lengths, timing, resets)[0], result

    def __prepare_scriptable__(self) -> None:
        raise NotImplementedError(
            f"torch.jit.script cannot compile a {type(self).__name__}. For a file that torch alone "
            "can load, use lag.export_program. To run without torch, use lag.export or ONNX"
        )

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        super()._apply(*args, **kwargs)._mark_timing()
        return self


def placed_like(parameter: Tensor, values: Tensor) -> Tensor:
    """`values` in the parameter's dtype and on its device, and sharded like it under FSDP2."""
    values = values.to(parameter.dtype).to(parameter.device)
    if not hasattr(parameter, "device_mesh"):
        return values
    from torch.distributed.tensor import distribute_tensor  # slow to import

    sharded: Any = parameter
    return distribute_tensor(values, sharded.device_mesh, sharded.placements)
