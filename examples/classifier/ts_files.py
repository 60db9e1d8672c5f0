"""Reads the .ts files of aeon and sktime."""

import re
from pathlib import Path

import numpy as np

from .cells import Numbers, read_text
from .data import DataError
from .tables import Record, in_order


def _plain_record(numbers: Numbers, record: Record, body: str) -> Record:
    features = [part.split(",") if part.strip() else [] for part in body.split(":")]
    values = np.full((max(map(len, features)), len(features)), np.nan)
    for feature, cells in enumerate(features):
        column = [numbers.value(cell.strip(), record.line, at) for at, cell in enumerate(cells)]
        values[: len(cells), feature] = column
    return record._replace(values=values)


def _timed_record(numbers: Numbers, record: Record, body: str) -> Record:
    """Each feature is a list of (time,value), and a time may hold colons of its own."""
    features = re.split(r":(?![^(]*\))", body)
    samples = []
    for feature, part in enumerate(features):
        pair = r"\(\s*([^(),]*?)\s*,\s*([^(),]*?)\s*\)"
        if rest := re.sub(pair, "", part).strip(", "):
            raise DataError(
                f"{numbers.path}, line {record.line}: got {rest[:30]!r}, expected (time,value)"
            )
        samples += [(feature, time, value) for time, value in re.findall(pair, part)]
    if not samples:
        return record._replace(values=np.zeros((0, len(features))))
    kinds, stamps, cells = zip(*samples, strict=True)
    lines = [record.line] * len(samples)
    column = np.array([[numbers.value(cell, record.line, at)] for at, cell in enumerate(cells)])
    values = np.where(np.array(kinds)[:, None] == np.arange(len(features)), column, np.nan)
    times = np.array(numbers.times(stamps, lines))
    return in_order(numbers.path, record._replace(values=values), times, lines, np.array(kinds))


def _check(path: Path, record: Record, tags: dict[str, list[str]]) -> None:
    """Against what the header declares, which also shows a file that was cut short."""
    length, features = record.values.shape
    declared = {"dimensions": features}
    if tags.get("equallength") == ["true"] and record.times is None:
        declared["serieslength"] = length
    for tag, found in declared.items():
        if tags.get(tag, [str(found)]) != [str(found)]:
            raise DataError(
                f"{path}, line {record.line} has {found} for @{tag}, expected {' '.join(tags[tag])}"
            )
    classes = tags.get("classlabel", [])[1:]
    if classes and record.label.lower() not in classes:
        raise DataError(
            f"{path}, line {record.line} has the label {record.label[:30]!r}, "
            f"expected one of {classes}, as @classLabel lists"
        )


def read_ts(path: Path) -> list[Record]:
    numbers = Numbers(path, [], "point", None)
    tags: dict[str, list[str]] = {}
    records: list[Record] = []
    for line, text in enumerate(map(str.strip, read_text(path).split("\n")), 1):
        if not text or text.startswith(("#", "%")):
            continue
        if "data" not in tags:
            if not text.startswith("@"):
                raise DataError(
                    f"{path}, line {line}: got {text[:30]!r}, expected a header line such as @data"
                )
            tag, *words = text.lower().split()
            if tag == "@targetlabel" and words == ["true"]:
                raise DataError(f"{path}, line {line}: its targets are numbers; use LagRegressor")
            tags[tag[1:]] = words
            continue
        label = ""
        if tags.get("classlabel", [])[:1] == ["true"]:
            text, colon, label = text.rpartition(":")
            if not colon:
                raise DataError(f"{path}, line {line} has no colon and label at its end")
        read = _timed_record if tags.get("timestamps") == ["true"] else _plain_record
        record = read(numbers, Record(str(len(records)), line, label.strip(), np.zeros(0)), text)
        _check(path, record, tags)
        records.append(record._replace(label=numbers.label(record.label)))
    if not records:
        raise DataError(f"{path} has no series, expected some after a line with @data")
    return records
