"""Checkpoints that Python and C++ both read and write. docs/deployment.md has the format."""

import os
import zlib
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.utils.serialization import config

from ._module import MemoryModule

FORMAT_VERSION = 1
PathLike = str | os.PathLike[str]


class CheckpointError(RuntimeError):
    """The file is damaged, or does not suit the model. No weight has changed."""


def save_checkpoint(
    model: nn.Module, path: PathLike, extras: Mapping[str, Tensor] | None = None
) -> None:
    """Writes the model's tensors, and any `extras`. A crash leaves the previous file whole."""
    tensors = {}
    for prefix, group in (("model.", model.state_dict()), ("extra.", extras or {})):
        for name, value in group.items():
            if not isinstance(value, Tensor):
                raise TypeError(f"{prefix}{name} must be a tensor, got {type(value).__name__}")
            # A copy, so that a view does not drag its whole storage into the file.
            tensors[prefix + name] = (
                value.detach().cpu().clone(memory_format=torch.contiguous_format)
            )
    tensors["format_version"] = torch.tensor(FORMAT_VERSION)
    tensors["checksum"] = torch.tensor(_checksum(tensors))

    path = Path(path)
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        # The C++ reader needs the archive's own CRCs.
        with partial.open("wb") as file, config.patch("save.compute_crc32", True):  # type: ignore[attr-defined]
            torch.save(tensors, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load_checkpoint(model: nn.Module, path: PathLike) -> dict[str, Tensor]:
    """Checks the whole file against the model, then loads it. Returns the extras."""
    tensors = _read(path)
    saved = _under("model.", tensors)
    try:
        for name, module in model.named_modules():
            if isinstance(module, MemoryModule):
                module._check_loadable(saved, f"{name}." if name else "")
    except RuntimeError as error:
        raise CheckpointError(f"{path}: {error}") from None
    own = model.state_dict()
    if own.keys() != saved.keys():
        raise CheckpointError(
            f"{path} is for another model: it lacks {sorted(own.keys() - saved.keys())} "
            f"and has unexpected {sorted(saved.keys() - own.keys())}"
        )
    for name, value in saved.items():
        if value.shape != own[name].shape:
            raise CheckpointError(
                f"{path}: {name} has shape {tuple(value.shape)}, expected {tuple(own[name].shape)}"
            )
    model.load_state_dict(saved)
    return _under("extra.", tensors)


def read_extras(path: PathLike) -> dict[str, Tensor]:
    """The extras alone, for when they say which model to build."""
    return _under("extra.", _read(path))


def _under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {
        name.removeprefix(prefix): value
        for name, value in tensors.items()
        if name.startswith(prefix)
    }


def _checksum(tensors: Mapping[str, Tensor]) -> int:
    crc = 0
    for name in sorted(tensors.keys() - {"checksum"}):
        tensor = tensors[name].detach()
        crc = zlib.crc32(f"{name}{list(tensor.shape)}".encode(), crc)
        if tensor.numel() > 0:
            crc = zlib.crc32(tensor.contiguous().flatten().view(torch.uint8).numpy().data, crc)
    return crc


def _read(path: PathLike) -> dict[str, Tensor]:
    with Path(path).open("rb") as file:
        try:
            tensors = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # damage surfaces as almost any kind of error
            raise CheckpointError(f"{path} is damaged, or is not a checkpoint") from error
    if not (
        isinstance(tensors, dict)
        and all(
            isinstance(name, str) and isinstance(value, Tensor) for name, value in tensors.items()
        )
        and all(
            name in tensors and tensors[name].dim() == 0 for name in ("format_version", "checksum")
        )
    ):
        raise CheckpointError(f"{path} is damaged, or was not written by save_checkpoint")
    version = tensors["format_version"].item()
    if version != FORMAT_VERSION:
        raise CheckpointError(
            f"{path} has format version {version}, expected {FORMAT_VERSION}; upgrade lagssm"
        )
    if _checksum(tensors) != tensors["checksum"].item():
        raise CheckpointError(f"{path} is damaged: its checksum does not match its tensors")
    return tensors
