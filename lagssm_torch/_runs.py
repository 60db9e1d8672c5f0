"""A run's folder, which no failure, interruption or new run may lose."""

import json
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ._progress import log
from .checkpoint import save_checkpoint, write_whole

CHECKPOINT = "checkpoint.pt"
SECONDS_BETWEEN_CHECKPOINTS = 30


def encoded(value: Any) -> Tensor:
    """As JSON in bytes, since a checkpoint holds tensors alone."""
    return torch.frombuffer(bytearray(json.dumps(value, default=str).encode()), dtype=torch.uint8)


def decoded(tensor: Tensor) -> Any:
    return json.loads(tensor.numpy().tobytes())


def checkpoint_in(run: Path) -> Path:
    """`run` is a run's folder, or a checkpoint such as its previous.pt."""
    path = run if run.is_file() else run / CHECKPOINT
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing; expected the folder of a run")
    return path


class RunFolder:
    def __init__(self, path: Path, goes_on: bool) -> None:
        """Fails at once if it cannot be written. Unless the run `goes_on`, it keeps the last."""
        self.path, self.has_kept = path, goes_on
        try:
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
        except OSError as error:
            raise OSError(
                f"--out must be a folder that can be written, got {path}: {error.strerror}"
            ) from None
        if (path / CHECKPOINT).is_dir():
            raise OSError(f"--out {path} has a folder named {CHECKPOINT}, expected a file or none")

    def save(self, model: nn.Module, extras: Mapping[str, Tensor]) -> None:
        """The last run is copied, not moved, so that it stays until the new one is whole."""
        last = [self.path / CHECKPOINT, self.path / "effect.lagssm"]
        for path in filter(Path.exists, () if self.has_kept else last):
            with path.open("rb") as old:
                write_whole(
                    kept := path.with_stem("previous"), lambda new: shutil.copyfileobj(old, new)
                )
            log.info(f"kept the last run as {kept}")
        self.has_kept = True
        save_checkpoint(model, self.path / CHECKPOINT, extras)


@contextmanager
def interruptions() -> Iterator[threading.Event]:
    """Holds back the first Ctrl-C or SIGTERM, so that a loop can end its step and save."""
    asked = threading.Event()

    def note(*_: object) -> None:
        if asked.is_set():
            raise KeyboardInterrupt
        asked.set()

    kinds = (
        (signal.SIGINT, signal.SIGTERM)
        if threading.current_thread() is threading.main_thread()
        else ()
    )
    before = {kind: signal.signal(kind, note) for kind in kinds}
    try:
        yield asked
    finally:
        for kind, handler in before.items():
            signal.signal(kind, handler)
    if asked.is_set():
        raise KeyboardInterrupt("the run is saved; --resume goes on with it")


def optimizer_tensors(optimizer: torch.optim.Optimizer, prefix: str) -> dict[str, Tensor]:
    state = optimizer.state_dict()["state"]
    return {f"{prefix}.{at}.{name}": value for at in state for name, value in state[at].items()}


def restore_optimizer(
    optimizer: torch.optim.Optimizer, tensors: Mapping[str, Tensor], prefix: str
) -> None:
    saved = optimizer.state_dict()
    for key, value in tensors.items():
        if key.startswith(f"{prefix}."):
            _, at, name = key.split(".")
            saved["state"].setdefault(int(at), {})[name] = value
    optimizer.load_state_dict(saved)
