"""What the layers share: a readout, and buffers that stay exact and true to the memory."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from . import _core
from ._buffers import Keeper, drops_values, traced_buffers
from ._call import Call, Request, run
from ._convert import precise_device
from ._inputs import Device, Lengths, check_tensor, checked_lengths, with_batch
from ._tracing import has_no_data, is_writing_standalone

LEARNED_TIMING = ("log_dt", "carrier_shift")


class MemoryModule(nn.Module):
    signature: Tensor
    _keeper: Keeper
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

    def _new_keeper(self, was_filled: bool = False) -> Keeper:
        raise NotImplementedError

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_keeper" not in state:  # pickled by 0.1.0
            self._keeper = self._new_keeper(was_filled=True)
        self._mark_timing()

    def named_modules(self, *args: Any, **kwargs: Any) -> Iterator[tuple[str, nn.Module]]:
        """A model's `parameters()` and `buffers()` pass through here, so torch.export does too."""
        if not torch.compiler.is_dynamo_compiling():
            self._mark_timing()
            self._settle(lenient=True)
            if is_writing_standalone() and not has_no_data(self.signature):
                own = {**self._parameters, **self._buffers}
                self._keeper.real = {
                    name: tensor
                    for name in self._keeper.sources
                    if (tensor := own.get(name)) is not None
                }
        return super().named_modules(*args, **kwargs)

    def _mark_timing(self) -> None:
        """Weight decay would drag dt toward 1. Copies and loaders drop a parameter's marks."""
        for name in LEARNED_TIMING:
            if (parameter := self._parameters.get(name)) is not None:
                parameter._no_weight_decay = True  # type: ignore[attr-defined]

    def _allocate_buffers(
        self, device: Device, shape_of: Callable[[str], Sequence[int]] = lambda _: ()
    ) -> None:
        self._keeper = self._new_keeper()
        # As bytes in a tensor, so that every checkpoint format can carry it.
        length = self._keeper.signature_length()
        self.register_buffer("signature", torch.empty(length, device=device, dtype=torch.uint8))
        for name in self._keeper.names()[1:]:
            empty = torch.empty(
                shape_of(name), device=precise_device(self.C.device), dtype=torch.float64
            )
            self.register_buffer(name, empty)

    @torch.no_grad()
    def _fill_buffers(self, timing: Sequence[float] = (), only: Sequence[str] = ()) -> None:
        if has_no_data(self.C):
            return
        for name, value in self._keeper.built(timing).items():
            own = self._buffers.get(name)
            if own is None or (only and name not in only):  # None if it was made a parameter
                continue
            if (own.shape, own.dtype) == (value.shape, value.dtype) and not own.is_meta:
                own.copy_(value)
            else:
                self._buffers[name] = value.to(precise_device(self.C.device))
        self._keeper.accept(self._buffers)

    def _settle(self, lenient: bool = False) -> None:
        """Mends the buffers after whatever was done to them. If it cannot, it raises, unless
        `lenient`."""
        if torch.compiler.is_dynamo_compiling() or self._keeper.is_settled(self._buffers):
            return
        current = self._keeper.current(self._buffers, lenient)
        new = {name: own for name, own in current.items() if own is not self._buffers[name]}
        for name, buffer in new.items():
            vars(buffer).update(vars(self._buffers[name]))  # loaders mark what they have filled
        if new:
            self._buffers.update(new)
            self._keeper.accept(self._buffers)

    def _current_buffers(self, unedited_for: str = "") -> Mapping[str, Any]:
        """The buffers for a call to run on.

        `unedited_for` names an action that would ignore edits of A and B, and so refuses them.
        """
        if torch.compiler.is_compiling():
            return traced_buffers(self._keeper, self._buffers, unedited_for)
        self._settle()
        if unedited_for:
            self._keeper.require_unedited(self._buffers, unedited_for)
        return self._buffers

    def _lend_dt(self) -> None:
        """Whoever is given dt or carrier can edit it through `.data`. On a GPU that leaves no trace
        but its values, so the next call reads them."""
        dt = self._buffers.get("dt")
        if dt is not None and not dt.is_cpu and not torch.compiler.is_dynamo_compiling():
            self._keeper.doubt()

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

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Lets `.to()`, `.half()` and the like move the buffers, but never round them."""
        self._settle(lenient=True)
        before = dict(self._buffers)
        exact = {id(buffer) for buffer in before.values()} | self._ids_of("A", "B")
        at_least_single = self._ids_of(*LEARNED_TIMING)

        def convert(tensor: Tensor) -> Tensor:
            if id(tensor) in exact and tensor.dtype == torch.float64:
                place = fn(tensor.new_empty(0, dtype=torch.float32)).device
                if precise_device(place) != place:
                    return (
                        torch.empty_like(tensor, device="cpu") if tensor.is_meta else tensor.cpu()
                    )
            converted = fn(tensor)
            if converted.dtype == tensor.dtype:
                return converted
            if id(tensor) in exact:
                return tensor.to(converted.device)
            if id(tensor) in at_least_single and converted.element_size() < 4:
                return tensor.to(converted.device, torch.float32)
            return converted

        super()._apply(convert, recurse)
        if self.signature is not before["signature"] and drops_values(fn):
            # Fresh memory may still hold a deleted layer's buffers, and so pass for filled.
            for name in before.keys() & self._keeper.names():
                self.get_buffer(name).zero_()
        self._mark_timing()
        self._settle(lenient=True)
        return self

    def _ids_of(self, *names: str) -> set[int]:
        """Of these tensors and their gradients, also if they are pruned or parametrised."""
        return {
            id(each)
            for key, tensor in (*self.named_parameters(), *self.named_buffers())
            if key.removeprefix("parametrizations.").partition(".")[0].removesuffix("_orig")
            in names
            for each in (tensor, tensor.grad if isinstance(tensor, nn.Parameter) else None)
        }

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        is_real = not torch.compiler.is_dynamo_compiling()
        if is_real and not self._keeper.is_signed(self.signature):  # calls do not read it
            self._keeper.doubt()
        self._settle(lenient=True)
        super()._save_to_state_dict(*args, **kwargs)
        self._lend_dt()

    def _loadable(self, saved: Mapping[str, Any], prefix: str) -> dict[str, Tensor]:
        """This layer's saved buffers, mended if need be. Raises if they cannot be loaded."""
        own = {**self._parameters, **self._buffers}
        given = {name: saved[prefix + name] for name in own if prefix + name in saved}
        buffers = {name: value for name, value in given.items() if name in self._buffers}
        mended = self._keeper.loadable(buffers, prefix)
        for name, value in (given | mended).items():
            if (expected := own[name]) is not None and isinstance(value, Tensor):
                _core.check_saved_shape(prefix + name, value, expected.shape)
        return mended

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        self._settle(lenient=True)  # a compiled call mends copies, and leaves the buffers
        mended = self._loadable(state_dict, prefix)
        for name, value in mended.items():
            state_dict[prefix + name] = value  # torch passes us a copy of the user's dict
            own = self.get_buffer(name)
            if own.dtype != value.dtype:  # or copying into it would round the values again
                self._buffers[name] = own.to(value.dtype)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        if len(mended) == len(self._keeper.names()):
            self._keeper.accept(self._buffers)


def placed_like(parameter: Tensor, values: Tensor) -> Tensor:
    """`values` in the parameter's dtype and on its device, and sharded like it under FSDP2."""
    values = values.to(parameter.dtype).to(parameter.device)
    if not hasattr(parameter, "device_mesh"):
        return values
    from torch.distributed.tensor import distribute_tensor  # slow to import

    sharded: Any = parameter
    return distribute_tensor(values, sharded.device_mesh, sharded.placements)
