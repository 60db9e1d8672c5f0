"""A user's own data: a .npz file, or a folder of WAV files with a subfolder per class."""

import pickle
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch
from numpy.typing import NDArray
from torch import Tensor

from .data import DataError, Examples, hold_out


def own_examples(path: Path) -> tuple[Examples, Examples]:
    if not path.exists():
        raise DataError(
            f"{path} is missing; expected mnist, fashion-mnist, a .npz file or a WAV folder"
        )
    examples = read_wav_folder(path) if path.is_dir() else read_npz(path)
    counts = examples.labels.bincount().tolist()
    if len(counts) < 2 or max(counts) < 2:
        raise DataError(
            f"{path} needs two classes or more, and examples to hold out; its classes have {counts}"
        )
    return hold_out(examples)


def _arrays(path: Path) -> dict[str, NDArray[Any]]:
    if not zipfile.is_zipfile(path):
        raise DataError(f"{path} is truncated, or is not a .npz file")
    try:
        with np.load(path) as archive:
            missing = {"sequences", "labels"} - set(archive)
            if missing:
                raise DataError(f"{path} lacks {sorted(missing)}; it has {sorted(archive)}")
            return {
                name: archive[name]
                for name in ("sequences", "labels", "lengths")
                if name in archive
            }
    except (
        ValueError,
        OSError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
        pickle.PickleError,
    ) as error:
        hint = "; pad ragged sequences and give lengths" if "allow_pickle" in str(error) else ""
        raise DataError(f"{path} cannot be read: {error}{hint}") from None


def _column(path: Path, name: str, values: NDArray[Any], count: int) -> NDArray[Any]:
    if values.shape not in ((count,), (count, 1)):
        raise DataError(f"{path} has {count} sequences, but {name} has shape {values.shape}")
    if values.dtype.kind == "f" and not (np.isfinite(values) & (values == values.round())).all():
        raise DataError(f"{path}: {name} has NaN or fractions, expected whole numbers")
    return values.reshape(count)


def read_npz(path: Path) -> Examples:
    """`sequences` is (count, length) or (count, length, features). Labels are numbers or names."""
    arrays = _arrays(path)
    raw = arrays["sequences"]
    if raw.ndim not in (2, 3) or raw.size == 0 or raw.dtype.kind not in "biuf":
        raise DataError(
            f"{path}: sequences must be real numbers shaped (count, length) or "
            f"(count, length, features), got {raw.dtype} {raw.shape}"
        )
    count, length = raw.shape[:2]
    sequences = torch.from_numpy(raw.astype(np.float32)).reshape(count, length, -1)
    labels = np.unique(_column(path, "labels", arrays["labels"], count), return_inverse=True)[1]
    lengths = None
    if "lengths" in arrays:
        ends = _column(path, "lengths", arrays["lengths"], count)
        if ends.dtype.kind not in "iuf" or ends.min() < 1 or ends.max() > length:
            raise DataError(
                f"{path}: lengths must be from 1 to {length}, got {min(ends)} to {max(ends)}"
            )
        lengths = torch.from_numpy(ends.astype(np.int64))
        sequences[torch.arange(length) >= lengths[:, None]] = 0
    for row, time, _ in (~sequences.isfinite()).nonzero()[:1].tolist():
        raise DataError(f"{path}: sequence {row} has NaN or infinity at step {time}")
    return Examples(sequences, torch.from_numpy(labels), lengths)


def read_wav(path: Path) -> tuple[Tensor, int]:
    """The samples, with channels averaged, and their rate."""
    try:
        samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
    except soundfile.SoundFileError as error:
        raise DataError(f"{path} cannot be read as a WAV file: {error}") from None
    with path.open("rb") as file:
        header = file.read(8)
    # libsndfile reads what is left of a cut file. Streaming writers declare a huge size instead.
    declared = 8 + int.from_bytes(header[4:], "little")
    if header.startswith(b"RIFF") and path.stat().st_size + 8 < declared < 0x7FFF0000:
        raise DataError(
            f"{path} is truncated: it has {path.stat().st_size} bytes, expected {declared}"
        )
    if len(samples) == 0 or not np.isfinite(samples).all():
        raise DataError(f"{path} has {'NaN or infinity' if len(samples) else 'no samples'}")
    return torch.from_numpy(samples).mean(1, keepdim=True), rate


def read_wav_folder(folder: Path) -> Examples:
    """Classes go in the order of their folders' names. Other and hidden files are skipped."""
    paths = [
        path
        for path in sorted(folder.glob("*/**/*"))
        if path.suffix.lower() in (".wav", ".wave")
        and path.is_file()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    ]
    if not paths:
        raise DataError(
            f"{folder} has no WAV files in subfolders; expected one subfolder per class"
        )
    clips, rates = zip(*map(read_wav, paths), strict=True)
    for path, rate in zip(paths, rates, strict=True):
        if rate != rates[0]:
            raise DataError(
                f"mixed sample rates: {path} has {rate} Hz, but {paths[0]} has {rates[0]} Hz"
            )
    labels = np.unique([path.relative_to(folder).parts[0] for path in paths], return_inverse=True)[
        1
    ]
    sequences = torch.nn.utils.rnn.pad_sequence(list(clips), batch_first=True)
    return Examples(
        sequences, torch.from_numpy(labels), torch.tensor([len(clip) for clip in clips])
    )
