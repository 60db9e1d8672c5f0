"""What the layers share: a readout, buffers that keep their precision, and a signature."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from ._convert import whole_number

Device = torch.device | str | int | None
Lengths = Tensor | Sequence[int] | None


def signature_text(signature: Tensor) -> str:
    return bytes(signature.to("cpu", torch.uint8).flatten().tolist()).decode(errors="replace")


class MemoryModule(nn.Module):
    signature: Tensor

    def __init__(
        self, channels: int, size: int, memory: str, device: Device, dtype: torch.dtype | None
    ) -> None:
        super().__init__()
        self.channels = channels
        self.state_size = size
        if dtype is not None and not dtype.is_floating_point:
            raise TypeError(f"dtype must be a floating type, got {dtype}")
        self.C = nn.Parameter(torch.empty(channels, size, device=device, dtype=dtype))
        self.D = nn.Parameter(torch.empty(channels, device=device, dtype=dtype))
        # As bytes in a tensor, so that every checkpoint format can carry it.
        self._signature = f"lagssm format 1: {memory}"
        length = len(self._signature.encode())
        self.register_buffer("signature", torch.empty(length, device=device, dtype=torch.uint8))

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draws C and D afresh and refills the buffers, as is needed after `to_empty`."""
        nn.init.normal_(self.C)
        nn.init.normal_(self.D)
        self.signature.copy_(torch.tensor(list(self._signature.encode()), device="cpu"))

    def _checked(self, u: Tensor, lengths: Lengths) -> Tensor | None:
        if not isinstance(u, Tensor):
            raise TypeError(f"u must be a tensor, got {type(u).__name__}")
        if u.dim() != 3 or u.shape[2] != self.channels:
            raise ValueError(
                f"u must have shape (batch, length, channels = {self.channels}), "
                f"got {tuple(u.shape)}"
            )
        if lengths is None or isinstance(lengths, Tensor):
            return lengths
        numbers = [whole_number("lengths", length) for length in lengths]
        return torch.tensor(numbers, dtype=torch.int64, device=u.device)

    def _as_sequence(self, u: Tensor) -> Tensor:
        if u.dim() != 2 or u.shape[1] != self.channels:
            raise ValueError(
                f"u must have shape (batch, channels = {self.channels}) for one step, "
                f"got {tuple(u.shape)}"
            )
        return u.unsqueeze(1)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Lets `.to()`, `.half()` and the like move the buffers, but never round them."""
        buffers = [id(buffer) for buffer in self._buffers.values()]
        log_dt = self._parameters.get("log_dt")
        at_least_single = [] if log_dt is None else [id(log_dt), id(log_dt.grad)]

        def convert(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            if id(tensor) in buffers and converted.dtype != tensor.dtype:
                return tensor.to(converted.device)
            if id(tensor) in at_least_single and converted.element_size() < 4:
                return tensor.to(converted.device, torch.float32)
            return converted

        return super()._apply(convert, recurse)

    def _check_loadable(self, saved: Mapping[str, Any], prefix: str) -> None:
        signature = saved.get(prefix + "signature")
        if isinstance(signature, Tensor) and not signature.is_meta:
            theirs = signature_text(signature)
            if theirs != self._signature:
                raise RuntimeError(
                    f"{prefix}signature: the checkpoint was saved with another memory, "
                    f"'{theirs}', but this layer has '{self._signature}'"
                )
        for name, own in (*self._parameters.items(), *self._buffers.items()):
            value = saved.get(prefix + name)
            if own is None or not isinstance(value, Tensor):
                continue
            if value.shape != own.shape:
                raise RuntimeError(
                    f"size mismatch for {prefix}{name}: the checkpoint has shape "
                    f"{tuple(value.shape)}, expected {tuple(own.shape)}"
                )
            if name in self._buffers and value.dtype != own.dtype:
                raise RuntimeError(
                    f"{prefix}{name} was rounded to {value.dtype}, expected {own.dtype}"
                )

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        self._check_loadable(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def checked_channels(channels: int) -> int:
    if whole_number("channels", channels) < 1:
        raise ValueError(f"channels must be at least 1, got {channels}")
    return int(channels)


def placed_like(parameter: Tensor, values: Tensor) -> Tensor:
    """`values` on the parameter's device, and sharded like it if FSDP2 has taken it over."""
    values = values.to(parameter.device, parameter.dtype)
    if not hasattr(parameter, "device_mesh"):
        return values
    from torch.distributed.tensor import distribute_tensor  # slow to import

    sharded: Any = parameter
    return distribute_tensor(values, sharded.device_mesh, sharded.placements)
