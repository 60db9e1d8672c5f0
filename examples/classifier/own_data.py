"""A user's own data: a file of series, a .npz file, or a folder of WAV files."""

import pickle
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .columns import Hints
from .data import Data, DataError, Examples, hold_out
from .flags import SERIES_SUFFIXES
from .series_files import read_series_splits
from .wav_folders import read_wav, read_wav_folder, read_wav_splits

__all__ = ["own_examples", "read_npz", "read_wav", "read_wav_folder"]

# Each array of a .npz file, and what to do if it would need unpickling.
IN_PLACE_OF_OBJECTS = {
    "sequences": "pad ragged sequences and give lengths",
    "labels": "save labels.astype(str)",
    "lengths": "save lengths.astype(int)",
}


def own_examples(
    path: Path, hints: Hints | None = None, layout: str | None = None, takes_gaps: bool = False
) -> tuple[Data, Data]:
    """The training and held-out examples. The last two arguments are those of `read_npz`."""
    if not path.exists():
        raise DataError(
            f"{path} is missing; expected mnist, permuted-mnist, fashion-mnist, "
            "a .csv, .tsv, .ts or .npz file, or a WAV folder"
        )
    parts: list[Any]
    if path.is_dir():
        parts = read_wav_splits(path)
    elif path.suffix.lower() in SERIES_SUFFIXES:
        parts = read_series_splits(path, hints or Hints())
    else:
        parts = [read_npz(path, layout=layout, takes_gaps=takes_gaps)]
    counts = parts[0].labels.bincount().tolist()
    if len(counts) < 2 or (len(parts) == 1 and max(counts) < 2):
        raise DataError(
            f"{path} needs two classes or more, and examples to hold out; its classes have {counts}"
        )
    if len(parts) == 1:
        return hold_out(parts[0])
    order = torch.Generator().manual_seed(0)  # so that --limit takes some of every class
    training, held_out = (part[torch.randperm(len(part), generator=order)] for part in parts)
    return training, held_out


def _arrays(path: Path, needed: set[str]) -> dict[str, NDArray[Any]]:
    if not zipfile.is_zipfile(path):
        raise DataError(
            f"{path} is truncated, or is not a .npz file. Text needs a name that ends in "
            f"{' or '.join(SERIES_SUFFIXES)}"
        )
    arrays, name = {}, "its index"
    try:
        with np.load(path) as archive:
            missing = needed - set(archive)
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


def _name_of(label: object) -> str:
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    return str(int(label) if isinstance(label, float) else label)


def _lengths(path: Path, given: NDArray[Any] | None, raw: NDArray[Any]) -> Tensor | None:
    """Those given, or else where the NaN that pads each row starts."""
    count, length = raw.shape[:2]
    if given is None:
        is_padding = np.logical_and.accumulate(np.isnan(raw[:, ::-1]).all(2), axis=1)
        for row in np.flatnonzero(is_padding[:, -1])[:1]:
            raise DataError(f"{path}: sequence {row} is all NaN")
        return torch.from_numpy(length - is_padding.sum(1)) if is_padding.any() else None
    ends = _column(path, "lengths", given, count)
    if ends.dtype.kind not in "iuf" or ends.min() < 1 or ends.max() > length:
        raise DataError(
            f"{path}: lengths must be from 1 to {length}, got {min(ends)} to {max(ends)}"
        )
    return torch.from_numpy(ends.astype(np.int64))


def read_npz(
    path: Path, labelled: bool = True, layout: str | None = None, takes_gaps: bool = False
) -> Examples:
    """`sequences` is (count, length) or (count, length, features). Labels are numbers or names.

    The last two dimensions are swapped if `layout` is "features-first". NaN inside a row is refused
    unless `takes_gaps`.
    """
    arrays = _arrays(path, {"sequences", "labels"} if labelled else {"sequences"})
    raw = arrays["sequences"]
    if raw.ndim not in (2, 3) or raw.size == 0 or raw.dtype.kind not in "biuf":
        raise DataError(
            f"{path}: sequences must be real numbers shaped (count, length) or "
            f"(count, length, features), got {raw.dtype} {raw.shape}"
        )
    is_swapped = layout == "features-first" and raw.ndim == 3
    raw = raw.swapaxes(1, 2) if is_swapped else raw.reshape(*raw.shape[:2], -1)
    count, length, features = raw.shape
    if layout is None and features > length:
        raise DataError(
            f"{path} could be {length} steps of {features} features. If it is (count, features, "
            "length), as in aeon and sktime, give --layout features-first; if not, steps-first"
        )
    with np.errstate(over="ignore"):
        sequences = torch.from_numpy(raw.astype(np.float32, order="C"))
    given = _column(path, "labels", arrays["labels"], count) if labelled else np.zeros(count)
    classes, labels = np.unique(given, return_inverse=True)
    if (lengths := _lengths(path, arrays.get("lengths"), raw)) is not None:
        sequences[torch.arange(length) >= lengths[:, None]] = 0
    is_refused = sequences.isinf() if takes_gaps else ~sequences.isfinite()
    for row, time, feature in is_refused.nonzero()[:1].tolist():
        value = raw[row, time, feature]
        fault = "a value beyond float32" if np.isfinite(value) else "NaN or infinity"
        advice = "; --model estimator takes missing values" if np.isnan(value) else ""
        raise DataError(f"{path}: sequence {row} has {fault} at step {time}{advice}")
    return Examples(
        sequences, torch.from_numpy(labels), lengths, tuple(map(_name_of, classes.tolist()))
    )
