"""Reads a path of any kind, to train on or to label."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._progress import progress
from . import sound
from .cells import READERS, UNPACKERS, kind_of
from .dataset import DataError, Dataset, Series, numbered
from .folders import Member, files_in, members, with_test_file
from .header import read_table
from .inference import Inference
from .matching import matched
from .npz_files import read_npz
from .rows import read_rows
from .schema import Hints, Schema
from .table import Table, joined, loosely
from .ts_files import read_ts

ACCEPTED = (
    f"a table ({' '.join(READERS)} .ts; text may be packed as {' '.join(UNPACKERS)}), a .npz file, "
    "sound (.wav .flac .ogg .mp3 .aiff and more), or a folder of tables or of sound"
)


def _files(path: Path) -> list[Path]:
    """A folder's sound, or else its tables."""
    if not path.exists():
        raise DataError(f"{path} is missing; expected {ACCEPTED}")
    found = list(files_in(path)) if path.is_dir() else [path]
    for kinds in (sound.SUFFIXES, READERS, [".ts"], [] if path.is_dir() else [".npz"]):
        if chosen := [file for file in found if kind_of(file) in kinds]:
            for file in [each for each in found if kind_of(each) in sound.UNREADABLE][:1]:
                raise DataError(f"{file} is sound that cannot be read; save it as WAV or FLAC")
            for folder in sorted(
                {each.parent for each in found}
                - {path, *(above for each in chosen for above in each.parents)}
            ):
                warnings.warn(
                    f"{folder} is left out: it has no files such as {chosen[0].name}", stacklevel=1
                )
            return chosen
    raise DataError(
        f"{path} {'has no files' if path.is_dir() else 'is not'} of a known kind; expected "
        f"{ACCEPTED}"
    )


def _part_of_name(path: Path, flag: str, hint: str) -> str:
    parts = path.stem.split("_")
    if hint != "last" and not (hint.isdecimal() and 1 <= int(hint) <= len(parts)):
        raise DataError(
            f"for sound, {flag} numbers a part of each file's name, between _; {path} has "
            f"{len(parts)}, but got {hint!r}"
        )
    return parts[-1 if hint == "last" else int(hint) - 1]


def _sounds(paths: Sequence[Path], hints: Hints) -> Dataset:
    series = []
    for path in progress(paths, "reading", len(paths)):
        wave, rate = sound.read_sound(path, hints.channel)
        group = (
            _part_of_name(path, "--group-column", hints.group_column) if hints.group_column else ""
        )
        series.append(Series(wave[:, None], str(path), group=group, rate=rate))
    return Dataset(series)


def _inferred(
    table: Table, hints: Hints, classes: Collection[str] | None, is_labelled: bool
) -> tuple[Table, Schema]:
    """In ragged rows, a label that comes last is in each row's last cell."""
    if table.cells[:, -1].has_nulls() and hints.label_column in (
        None,
        "last",
        table.cells.columns[-1],
    ):
        aligned = table.with_last_cells_aligned()
        is_fraction = np.modf(loosely(aligned.cells[:, -1].head(2000)))[0] ** 2 > 0
        try:
            schema = Inference(aligned, hints, classes).schema(is_labelled)
        except DataError:
            if table.has_header or is_fraction.any():
                return table, Inference(table, hints, classes).schema(is_labelled)
            raise
        if (
            schema.form == "wide"
            and schema.label == table.cells.columns[-1]
            and not is_fraction.any()
        ):
            return aligned, schema
    return table, Inference(table, hints, classes).schema(is_labelled)


def _labelled_by(data: Dataset, labels: dict[str, str]) -> Dataset:
    classes, numbers = numbered([labels[each.file] for each in data.series])
    series = [
        each._replace(label=number) for each, number in zip(data.series, numbers, strict=True)
    ]
    return replace(data, series=series, classes=classes)


def read_labelled(path: Path, hints: Hints) -> Dataset:
    """With the part that the user holds out, if there is one."""
    paths = _files(path)
    found: list[Member] = members(path, paths) if path.is_dir() else with_test_file(path)
    paths, labels = [each.path for each in found], {str(each.path): each.label for each in found}
    kind, has_classes = kind_of(paths[0]), len(set(labels.values()) - {""}) > 1
    if kind == ".npz":
        return read_npz(path, hints.layout)
    if kind in sound.SUFFIXES:
        if hints.label_column:
            labels = {
                str(each): _part_of_name(each, "--label-column", hints.label_column)
                for each in paths
            }
        for file in [file for file, label in labels.items() if not label][:1]:
            raise DataError(
                f"{file} is in no class's subfolder. If a part of its name, between _, is the "
                "label, give its number as --label-column"
            )
        data = _labelled_by(_sounds(paths, hints), labels)
    elif kind == ".ts":
        data = read_ts(paths, hints)
    else:
        table = joined([read_table(each, hints) for each in progress(paths, "reading", len(paths))])
        table, schema = _inferred(table, hints, None, not has_classes)
        data = read_rows(table, schema, has_classes and not schema.label)
        data = data if schema.label else _labelled_by(data, labels)
    if held := {str(each.path) for each in found if each.is_held_out}:
        data = replace(
            data, series=[each._replace(is_held_out=each.file in held) for each in data.series]
        )
    return data


def read_new(
    path: Path, hints: Hints, schema: Schema | None, classes: Collection[str]
) -> list[Dataset]:
    """Files to be labelled. Tables must fit the schema of training, unless flags give another."""
    paths = _files(path)
    if (kind := kind_of(paths[0])) in sound.SUFFIXES:
        return [_sounds(paths, hints)]
    if kind in (".npz", ".ts"):
        return [
            read_ts([each], hints) if kind == ".ts" else read_npz(each, hints.layout)
            for each in paths
        ]
    found = []
    for each in progress(paths, "reading", len(paths)):
        table = read_table(each, hints, schema.columns if schema else ())
        if schema and not hints.sets_roles:
            table, own = matched(table, schema, hints, classes)
        else:
            table, own = _inferred(table, hints, classes, False)
            is_recording = schema is not None and schema.form == "recording"
            own = replace(
                own,
                label=None,
                form="recording" if is_recording and own.form != "wide" else own.form,
            )
        found.append(read_rows(table, own))
    return found
