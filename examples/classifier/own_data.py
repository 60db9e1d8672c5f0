"""A user's own data: a .npz file, or a folder of WAV files with a subfolder per class."""

import pickle
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch
from numpy.typing import NDArray
from torch import Tensor

from .data import DataError, Examples, hold_out

# Each array of a .npz file, and what to do if it would need unpickling.
IN_PLACE_OF_OBJECTS = {
    "sequences": "pad ragged sequences and give lengths",
    "labels": "save labels.astype(str)",
    "lengths": "save lengths.astype(int)",
}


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
    arrays, name = {}, "its index"
    try:
        with np.load(path) as archive:
            missing = {"sequences", "labels"} - set(archive)
            if missing:
                raise DataError(f"{path} lacks {sorted(missing)}; it has {sorted(archive)}")
            if unused := sorted(set(archive) - set(IN_PLACE_OF_OBJECTS)):
                warnings.warn(
                    f"{path}: ignoring {unused}; only {list(IN_PLACE_OF_OBJECTS)} are read",
                    stacklevel=1,
                )
            for name in IN_PLACE_OF_OBJECTS:
                if name in archive:
                    arrays[name] = archive[name]
    except (
        ValueError,
        OSError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
        pickle.PickleError,
    ) as error:
        if "allow_pickle" in str(error) and name in IN_PLACE_OF_OBJECTS:
            raise DataError(
                f"{path}: {name} holds Python objects; {IN_PLACE_OF_OBJECTS[name]}"
            ) from None
        raise DataError(f"{path} cannot be read, in {name}: {error}") from None
    return arrays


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
    with np.errstate(over="ignore"):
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
        fault = "a value beyond float32" if np.isfinite(raw[row, time]).all() else "NaN or infinity"
        raise DataError(f"{path}: sequence {row} has {fault} at step {time}")
    return Examples(sequences, torch.from_numpy(labels), lengths)


def _declared_size(path: Path) -> int:
    """The file's size by its own header, or 0 if that does not say."""
    with path.open("rb") as file:
        header = file.read(28)
    if header.startswith(b"RF64"):
        return 8 + int.from_bytes(header[20:], "little")
    size = 8 + int.from_bytes(header[4:8], "big" if header.startswith(b"RIFX") else "little")
    is_placeholder = size >= 0x7FFF0000  # as streaming writers leave it
    return size if header.startswith((b"RIFF", b"RIFX")) and not is_placeholder else 0


def read_wav(path: Path) -> tuple[Tensor, int]:
    """The samples, with channels averaged, and their rate."""
    try:
        samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
    except soundfile.SoundFileError as error:
        raise DataError(f"{path} cannot be read as a WAV file: {error}") from None
    declared = _declared_size(path)
    if path.stat().st_size + 8 < declared:  # libsndfile reads what is left of a cut file
        raise DataError(
            f"{path} is truncated: it has {path.stat().st_size} bytes, expected {declared}"
        )
    if len(samples) == 0 or not np.isfinite(samples).all():
        raise DataError(f"{path} has {'NaN or infinity' if len(samples) else 'no samples'}")
    return torch.from_numpy(samples).mean(1, keepdim=True), rate


def _visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__MACOSX")))


def _wav_files(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    """At any depth, and through links, except those back to a folder `above`."""
    if folder.resolve() in above:
        return
    for path in _visible(folder):
        if path.is_dir():
            yield from _wav_files(path, (*above, folder.resolve()))
        elif path.suffix.lower() in (".wav", ".wave"):
            if not path.exists():
                raise DataError(f"{path} is a link to {path.readlink()}, which is missing")
            yield path


def read_wav_folder(folder: Path) -> Examples:
    """Classes go in the order of their folders' names. Other and hidden files are skipped."""
    paths = []
    for subfolder in filter(Path.is_dir, _visible(folder)):
        found = list(_wav_files(subfolder, (folder.resolve(),)))
        if not found:
            warnings.warn(f"{subfolder} has no WAV files, so it is not a class", stacklevel=1)
        paths += found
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
    classes = [path.relative_to(folder).parts[0] for path in paths]
    labels = np.unique(classes, return_inverse=True)[1]
    sequences = torch.nn.utils.rnn.pad_sequence(list(clips), batch_first=True)
    return Examples(
        sequences, torch.from_numpy(labels), torch.tensor([len(clip) for clip in clips])
    )
