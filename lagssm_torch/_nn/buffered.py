"""A module whose buffers stay exact, and true to its memory. docs/limits.md has the rules."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import torch
from torch import Tensor, nn

from .. import _core
from .checker import BufferChecker, traced_buffers
from .convert import precise_device
from .tracing import has_no_data

LEARNED_TIMING = ("log_dt", "carrier_shift")


class BufferedModule(nn.Module):
    C: Tensor
    signature: Tensor
    _checker: BufferChecker

    def _allocate_buffers(
        self, checker: BufferChecker, shapes: Mapping[str, Sequence[int]]
    ) -> None:
        self._checker = checker
        length, device = len(checker.signature), self.C.device
        self.register_buffer("signature", torch.empty(length, device=device, dtype=torch.uint8))
        for name in checker.buffer_names[1:]:
            empty = torch.empty(shapes[name], device=precise_device(device), dtype=torch.float64)
            self.register_buffer(name, empty)

    @torch.no_grad()
    def _fill_buffers(self, timing: Sequence[float] = (), only: Sequence[str] = ()) -> None:
        if has_no_data(self.C):
            return
        for name, value in self._checker.built(timing).items():
            own = self._buffers.get(name)
            if own is None or (only and name not in only):  # None if it was made a parameter
                continue
            if (own.shape, own.dtype) == (value.shape, value.dtype) and not own.is_meta:
                own.copy_(value)
            else:
                self._buffers[name] = value.to(precise_device(self.C.device))
        self._checker.accept(self._buffers)

    def _current_buffers(self, unedited_for: str = "") -> Mapping[str, Any]:
        """Those for a call. `unedited_for` names an action that would ignore edits of A and B."""
        if torch.compiler.is_compiling():
            return traced_buffers(self._checker, self._buffers, unedited_for)
        buffers: dict[str, Any] = self._buffers | self._checker.checked(self._buffers, unedited_for)
        if self._checker.are_broadcast and torch.is_grad_enabled() and not self.C.is_cpu:
            # Backward would refuse what the next broadcast overwrites.
            return {name: own if own is None else own.clone() for name, own in buffers.items()}
        return buffers

    def _correct_buffers(self, only_for: str = "", reads_values: bool = False) -> None:
        """Installs any replacements. Outside a call, unusable buffers are no error: a loader may be
        halfway through them."""
        if torch.compiler.is_compiling():
            return
        with suppress(RuntimeError):
            right = self._checker.checked(self._buffers, "", reads_values)
            new = {name: own for name, own in right.items() if own is not self._buffers[name]}
            if only_for in new or (new and not only_for):
                for name, buffer in new.items():
                    vars(buffer).update(vars(self._buffers[name]))  # loaders mark what they filled
                self._buffers.update(new)
                self._checker.accept(self._buffers)

    def named_modules(self, *args: Any, **kwargs: Any) -> Iterator[tuple[str, nn.Module]]:
        """An exporter lists a model's tensors through this, before it swaps them for fakes."""
        if not torch.compiler.is_dynamo_compiling() and type(self.signature) is Tensor:
            self._checker.real = {**self._parameters, **self._buffers}
        return super().named_modules(*args, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Lets `.to()`, `.half()` and the like move the buffers, but never round them."""
        self._correct_buffers()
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
        if self.signature is not before["signature"] and _drops_values(fn):
            # Fresh memory may still hold a deleted layer's buffers, and so pass for filled.
            for name in before.keys() & self._checker.buffer_names:
                self.get_buffer(name).zero_()
            self._checker.was_filled = False
        self._checker.real = {}
        self._correct_buffers()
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
        self._correct_buffers(reads_values=True)
        super()._save_to_state_dict(*args, **kwargs)

    def _loadable(self, saved: Mapping[str, Any], prefix: str) -> dict[str, Tensor]:
        """This layer's saved buffers, corrected if need be. Raises if they cannot be loaded."""
        own = {**self._parameters, **self._buffers}
        given = {name: saved[prefix + name] for name in own if prefix + name in saved}
        buffers = {name: value for name, value in given.items() if name in self._buffers}
        loadable = self._checker.loadable(buffers, prefix)
        corrected = {name: value for name, value in loadable.items() if name in given}
        for name, value in (given | corrected).items():
            if (expected := own[name]) is not None and isinstance(value, Tensor):
                _core.check_saved_shape(prefix + name, value, expected.shape)
        return corrected

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        self._correct_buffers()
        corrected = self._loadable(state_dict, prefix)
        for name, value in corrected.items():
            state_dict[prefix + name] = value  # torch passes us a copy of the user's dict
            own = self.get_buffer(name)
            if own.dtype != value.dtype:  # or copying into it would round the values again
                self._buffers[name] = own.to(value.dtype)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        if len(corrected) == len(self._checker.buffer_names):
            self._checker.accept(self._buffers)


def _drops_values(convert: Callable[[Tensor], Tensor]) -> bool:
    """Whether this function, given to `Module._apply`, is one like that of `to_empty`."""
    probe = torch.frombuffer(bytearray(os.urandom(32)), dtype=torch.uint8)
    converted = convert(probe)
    return not converted.is_meta and converted.tolist() != probe.tolist()


class TrackedTensor(Tensor):
    """An alias of dt or carrier on a device, where edits are seen by version counters alone.
    Its `.data` shares the counter, which a plain tensor's does not."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    data = property(Tensor.detach, Tensor.copy_)  # type: ignore[arg-type]

    def requires_grad_(self, mode: bool = True) -> Tensor:
        return self._base.requires_grad_(mode)  # type: ignore[union-attr]

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)
