"""Checks of what a module is given, where an operator's own error would be obscure."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from .convert import whole_number

Device = torch.device | str | int | None
Lengths = Tensor | Sequence[int] | None


def checked_channels(channels: int, noun: str = "channels") -> int:
    if whole_number(noun, channels) < 1:
        raise ValueError(f"{noun} must be at least 1, got {channels}")
    return int(channels)


def check_tensor(name: str, value: Any) -> None:
    if isinstance(value, Tensor) and not value.is_nested:
        return
    kind = "a nested tensor" if isinstance(value, Tensor) else type(value).__name__
    is_ragged = name == "u" and isinstance(value, (Tensor, PackedSequence, list))
    advice = ". Pad the rows to one length, and pass their own as lengths" if is_ragged else ""
    raise TypeError(f"{name} must be a tensor with one shape, got {kind}{advice}")


def checked_lengths(
    u: Tensor, channels: int, lengths: Lengths, noun: str = "channels"
) -> Tensor | None:
    """Checks a batch of sequences, or a single one, and gives its `lengths` as a tensor."""
    if not isinstance(u, Tensor) or u.is_nested or not 2 <= u.ndim <= 3 or u.shape[-1] != channels:
        check_tensor("u", u)
        raise ValueError(
            f"u must have shape (batch, length, {noun} = {channels}) or (length, {noun}), "
            f"got {tuple(u.shape)}"
        )
    return None if lengths is None else as_lengths(lengths, u)


def padding_cleared(values: Tensor, lengths: Tensor | None) -> Tensor:
    """With zeros past each row's end. A NaN there would reach the gradients of parameters."""
    if lengths is None:
        return values
    return values.where(torch.ops.lagssm._within_lengths(values, lengths).unsqueeze(2), 0)


def with_batch(name: str, values: Tensor | None, *shape: str) -> Tensor | None:
    """An argument that came with a single sequence, in `shape`, as a batch of one."""
    if values is None:
        return None
    check_tensor(name, values)
    if values.ndim != len(shape):
        raise ValueError(
            f"since u has no batch, {name} must have shape ({', '.join(shape)}), "
            f"got {tuple(values.shape)}"
        )
    return values.unsqueeze(0)


def as_lengths(lengths: Lengths, u: Tensor) -> Tensor | None:
    if lengths is not None and u.ndim == 2:
        raise ValueError(
            f"with lengths, u must have shape (batch, length, channels), got {tuple(u.shape)}"
        )
    if lengths is None or isinstance(lengths, Tensor):
        return lengths
    if not isinstance(lengths, Iterable):
        raise TypeError(f"lengths must have one integer for each row, got {lengths!r}")
    numbers = [whole_number("lengths", length) for length in lengths]
    if not u.is_cuda or torch.compiler.is_compiling() or type(u) not in (Tensor, nn.Parameter):
        return torch.tensor(numbers, dtype=torch.int64, device=u.device)
    if torch.cuda.is_current_stream_capturing():  # a replay would copy from memory long since freed
        raise ValueError(f"in a CUDA graph, lengths must be a tensor on the GPU, got {lengths!r}")
    # Only a copy from pinned memory does not wait for the stream.
    pinned = torch.tensor(numbers, dtype=torch.int64, device="cpu", pin_memory=True)
    return pinned.to(u.device, non_blocking=True)


def as_sequence(u: Tensor, channels: int, noun: str = "channels") -> Tensor:
    """One sample, (batch, channels) or (channels,), as a sequence of length 1."""
    if not isinstance(u, Tensor) or u.is_nested or not 1 <= u.ndim <= 2 or u.shape[-1] != channels:
        check_tensor("u", u)
        raise ValueError(
            f"u must have shape (batch, {noun} = {channels}) or ({noun},) for one step, "
            f"got {tuple(u.shape)}"
        )
    return u.unsqueeze(-2)


def as_sequence_of(name: str, values: Tensor | None, u: Tensor) -> Tensor | None:
    """Likewise for a value that each row has, if it is present. `u` is that sequence."""
    if values is None:
        return None
    check_tensor(name, values)
    if name == "steps" and values.ndim == u.ndim - 1:  # one for each channel
        return values.unsqueeze(-2)
    if values.shape != u.shape[:-2]:
        raise ValueError(
            f"{name} must have shape (batch,) = {tuple(u.shape[:-2])}, got {tuple(values.shape)}"
        )
    return values.unsqueeze(-1)


def require_one_way(module: nn.Module, action: str) -> None:
    if getattr(module, "bidirectional", False):
        raise ValueError(
            f"a bidirectional layer cannot {action}: each output depends on later samples too. "
            "Give it whole sequences, or use a layer without bidirectional=True"
        )
