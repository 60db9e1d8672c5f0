"""Checkpoints that Python and C++ both read and write. docs/deployment.md has the format."""

import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor, nn
from torch.utils.serialization import config

from . import _core
from ._nn.module import placed_like
from ._stored import with_plain_record_names

FORMAT_VERSION = 1
PathLike = str | os.PathLike[str]
File = PathLike | IO[bytes]
Tensors = dict[str, Tensor]


class CheckpointError(RuntimeError):
    """The file is damaged, or does not suit the model. No weight has changed."""


def save_checkpoint(
    model: nn.Module, path: File, extras: Mapping[str, Tensor] | None = None
) -> None:
    """Writes a file that Python and C++ can both load. A crash leaves the previous file whole.

    Args:
        model: any module. Wrappers such as DDP leave no trace. Under FSDP2, every rank must call.
        path: a path, or a file that is open for writing bytes.
        extras: further tensors by name, such as the step or the optimiser's state.
    """
    own = {_trace(model, key)[0]: value for key, value in model.state_dict().items()}
    tensors = _core.sealed(_gathered("model.", own), _gathered("extra.", extras or {}))

    def write(file: IO[bytes]) -> None:
        # The C++ reader needs the archive's own CRCs.
        with config.patch("save.compute_crc32", True):  # type: ignore[attr-defined]
            try:
                torch.save(tensors, file)
            except RuntimeError as error:  # torch's writer fails again while it closes
                if isinstance(error.__context__, OSError):
                    raise error.__context__ from None
                raise

    write_whole(path, write)


def write_whole(path: File, write: Callable[[IO[bytes]], object]) -> None:
    """Has `write` fill the file. One at a path is replaced only once the new one is whole."""

    def write_at(place: Path) -> None:
        with place.open("wb") as file:
            write(file)

    if not isinstance(path, str | os.PathLike):
        if not hasattr(path, "write"):
            raise TypeError(f"path must be a path or an open file, got {path!r}")
        write(path)
        return
    try:
        _core.replace_file(path, write_at)
    except OSError as error:
        if error.errno is not None:
            error.filename = os.fspath(path)
        raise


def load_checkpoint(model: nn.Module, path: File) -> Tensors:
    """Checks the whole file against the model, and then loads it.

    Args:
        model: any module. Tensors on the meta device come to the CPU. Under FSDP2, every rank
            must call.
        path: a path, or a file that is open for reading bytes.

    Returns:
        The extras that were saved with it.

    Raises:
        CheckpointError: the file is damaged, or does not suit the model. No weight has changed.
    """
    saved, extras = _read(path)
    own = model.state_dict(keep_vars=True)
    places = {key: _trace(model, key) for key in own}
    with _as_checkpoint_error():
        saved = _core.under_names(saved, [name for name, _ in places.values()], _name(path))
    with _as_checkpoint_error(f"{_name(path)}: "):
        for key, (name, owner) in places.items():
            if own[key].is_meta and hasattr(owner, "_hf_hook"):
                raise RuntimeError(f"{name} is offloaded; load before dispatching the model")
            if key.rpartition(".")[2] == "signature" and hasattr(owner, "_loadable"):
                prefix = name.removesuffix("signature")
                saved |= {prefix + k: v for k, v in owner._loadable(saved, prefix).items()}
        for key, (name, _) in places.items():
            if not nn.parameter.is_lazy(own[key]):
                _core.check_saved_shape(name, saved[name], own[key].shape)
    own = _materialise(model, own)
    model.load_state_dict(
        {key: _sharded_like(own[key], saved[name]) for key, (name, _) in places.items()}
    )
    return extras


def read_extras(path: File) -> Tensors:
    """The extras of the checkpoint at `path`, for when they say which model to build."""
    return _read(path)[1]


def _trace(model: nn.Module, key: str) -> tuple[str, Any]:
    """A tensor's name without the parts that wrappers add, and the module that holds it."""
    *path, last = key.split(".")
    owner: Any = model
    kept = []
    for part in path:
        is_parallel = isinstance(owner, nn.DataParallel | nn.parallel.DistributedDataParallel)
        if part != "_orig_mod" and not (is_parallel and part == "module"):
            kept.append(part)
        owner = getattr(owner, part, None)
    return ".".join([*kept, last]), owner


def _gathered(prefix: str, tensors: Mapping[str, Any]) -> Tensors:
    for name, value in tensors.items():
        if not isinstance(name, str):
            raise TypeError(f"extras must have strings for keys, got {name!r}")
        if not isinstance(value, Tensor):
            raise TypeError(f"{prefix}{name} must be a tensor, got {type(value).__name__}")
    return {
        name: value.full_tensor() if hasattr(value, "full_tensor") else value
        for name, value in tensors.items()
    }


def _sharded_like(own: Tensor, values: Tensor) -> Tensor:
    return placed_like(own, values) if hasattr(own, "device_mesh") else values


def _materialise(model: nn.Module, own: Tensors) -> Tensors:
    """Gives memory to those of `own` that are on the meta device. Tied tensors stay tied."""
    made: dict[int, Tensor] = {}
    for tensor in own.values():
        if tensor.is_meta:
            device = tensor.device_mesh.device_type if hasattr(tensor, "device_mesh") else "cpu"
            made[id(tensor)] = torch.zeros_like(tensor, device=device)
            if isinstance(tensor, nn.Parameter):
                made[id(tensor)] = nn.Parameter(made[id(tensor)], tensor.requires_grad)
    for module in model.modules():
        stores: tuple[dict[str, Any], ...] = module._parameters, module._buffers
        for store in stores:
            store.update({name: made[id(old)] for name, old in store.items() if id(old) in made})
    return {key: made.get(id(tensor), tensor) for key, tensor in own.items()}


def _name(path: File) -> str:
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else repr(path)
    return name.encode(errors="replace").decode()


@contextmanager
def _as_checkpoint_error(start: str = "") -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise CheckpointError(start + str(error).removeprefix("lagssm: ")) from None


def _read(path: File) -> tuple[Tensors, Tensors]:
    """The model's tensors, and the extras."""
    if isinstance(path, str | os.PathLike):
        with Path(path).open("rb") as file:
            tensors = _unpickled(file, _name(path))
    else:
        tensors = _unpickled(path, _name(path))
    with _as_checkpoint_error():
        return _core.unsealed(tensors, _name(path))


def _unpickled(file: IO[bytes], name: str) -> Tensors:
    start = file.tell()
    try:
        with torch.device("cpu"):
            tensors = torch.load(file, map_location="cpu", weights_only=True, mmap=False)
    except Exception as error:  # damage surfaces as almost any kind of error
        file.seek(start)
        if _is_damaged(file):
            raise CheckpointError(f"{name} is damaged") from error
        if isinstance(error, MemoryError) or "allocate memory" in str(error):
            raise
        file.seek(start)
        if (renamed := with_plain_record_names(file)) is not None:
            return _unpickled(renamed, name)
        raise CheckpointError(_core.foreign_file(name)) from error
    if not isinstance(tensors, dict) or not all(
        isinstance(key, str) and isinstance(value, Tensor) for key, value in tensors.items()
    ):
        raise CheckpointError(_core.foreign_file(name))
    return tensors


def _is_damaged(file: IO[bytes]) -> bool:
    if not _core.starts_as_archive(file.read(512)):
        return False
    try:
        return zipfile.ZipFile(file).testzip() is not None
    except Exception:
        return True
