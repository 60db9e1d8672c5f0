"""Reads `sequences`, and any `labels`, `lengths` and `groups`, from a .npz file."""

import warnings
import zipfile
import zlib
from pathlib import Path

import numpy as np

from .dataset import Array, DataError, Dataset, Series

# Each array, and what to do if it would need unpickling.
IN_PLACE_OF_OBJECTS = {
    "sequences": "pad ragged sequences and give lengths",
    "labels": "save labels.astype(str)",
    "lengths": "save lengths.astype(int)",
    "groups": "save groups.astype(str)",
}


def _arrays(path: Path) -> dict[str, Array]:
    if not zipfile.is_zipfile(path):
        raise DataError(f"{path} is truncated, or is not a .npz file")
    arrays, name = {}, "its index"
    try:
        with np.load(path) as archive:
            held = set(archive)
            for name in held & IN_PLACE_OF_OBJECTS.keys():
                arrays[name] = archive[name]
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        if "allow_pickle" in str(error):
            raise DataError(
                f"{path}: {name} holds Python objects; {IN_PLACE_OF_OBJECTS[name]}"
            ) from None
        raise DataError(f"{path} cannot be read, in {name}: {error}") from None
    if "sequences" not in held:
        raise DataError(f"{path} lacks 'sequences'; it has {sorted(held)}")
    if unused := sorted(held - arrays.keys()):
        warnings.warn(
            f"{path}: ignoring {unused}; only {list(IN_PLACE_OF_OBJECTS)} are read", stacklevel=1
        )
    return arrays


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def read_npz(path: Path, layout: str | None) -> Dataset:
    arrays = _arrays(path)
    raw = arrays.pop("sequences")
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
    for name, values in arrays.items():
        if values.shape not in ((count,), (count, 1)):
            raise DataError(f"{path} has {count} sequences, but {name} has shape {values.shape}")
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            raise DataError(f"{path}: {name} has NaN or infinity")
    ends = arrays.get("lengths", length - np.isnan(raw[:, ::-1]).all(2).argmin(1)).ravel()
    if ends.dtype.kind not in "iuf" or ends.min() < 1 or ends.max() > length or (ends % 1).any():
        raise DataError(
            f"{path}: lengths must be from 1 to {length}, got {min(ends)} to {max(ends)}"
        )
    classes, labels = np.unique(arrays.get("labels", np.zeros(0)).ravel(), return_inverse=True)
    groups = arrays.get("groups", np.full(count, "")).ravel().tolist()
    raw, series = raw.astype(np.result_type(raw, np.float32), copy=False), []
    for row, end in enumerate(ends.astype(int).tolist()):
        label = int(labels[row]) if len(labels) else -1
        series.append(
            Series(values := raw[row, :end], str(path), row, 0, label, _text(groups[row]))
        )
        if np.isinf(values).any() or np.isnan(values).all():
            raise DataError(f"{path}: sequence {row} has infinity, or is all NaN")
    return Dataset(series, tuple(map(_text, classes.tolist())))
