"""Which columns of a table hold labels, series' names, times and values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .cells import Numbers, Row, is_text
from .data import DataError

# What headers call them, the surest first.
NAMES = {
    "label": ("label", "labels", "class", "class_label", "target", "category", "activity", "y"),
    "id": ("series_id", "series", "sequence_id", "case_id", "unique_id", "id", "case", "instance"),
    "time": ("time", "timestamp", "time_stamp", "datetime", "date", "t", "step", "reading_id"),
    "feature": ("variable", "feature", "channel", "dimension", "dim_id"),
}


@dataclass(frozen=True)
class Hints:
    """What the flags say of a table. A column is a header's name, or a number from 1."""

    label: str | None = None
    id: str | None = None
    time: str | None = None
    decimal: str | None = None


def plain(name: str) -> str:
    """A header's name without its case, spacing or unit: "Time (s)" is "time"."""
    return re.sub(r"[\s_-]+", "_", re.sub(r"\s*[(\[].*[)\]]$", "", name).lower())


def counts_up(cells: Sequence[str]) -> bool:
    numbers = [int(cell) for cell in cells if cell.isdecimal()]
    is_long = len(numbers) >= max(3, len(cells) - 2)
    return is_long and numbers[0] <= 1 and bool((np.diff(numbers) == 1).all())


def is_header(rows: Sequence[Row], hints: Hints) -> bool:
    """Whether the first row names the columns: in words, or as pandas does, from 0 up."""
    first, below = rows[0].cells, rows[1].cells if len(rows) > 1 else []
    given = [hint for hint in (hints.label, hints.id, hints.time) if hint and is_text(hint)]
    known = {*map(plain, given), *(name for names in NAMES.values() for name in names)}
    elsewhere = {
        cell for row in rows[1:] if row.cells != first for cell in row.cells[:1] + row.cells[-1:]
    }
    return (
        2 * sum(map(is_text, first)) > len(first)
        or any(plain(cell) in known and cell not in elsewhere and len(cell) > 1 for cell in first)
        or (counts_up(first) and not counts_up(below))
    )


def find_column(
    path: Path, role: str, hint: str | None, header: Sequence[str], width: int
) -> int | None:
    """The column that the hint names, or else one with a usual name for its role."""
    names = [plain(name) for name in header]
    if hint is None:
        usual = [name for name in NAMES[role] if name != "y" or "x" not in names]
        hint = next((name for name in usual if name in names), None)
        if hint is None:
            return None
    elif hint.isdecimal() and 1 <= int(hint) <= width:
        return int(hint) - 1
    elif hint == "last":
        return width - 1
    if names.count(plain(hint)) != 1:
        raise DataError(
            f"{path} has {names.count(plain(hint))} columns named {hint!r}, expected one for "
            f"--{role}-column, or a number from 1 to {width}; its header starts {list(header[:8])}"
        )
    return names.index(plain(hint))


def column_of(rows: Sequence[Row], column: int) -> list[str]:
    return [row.cells[column] if column < len(row.cells) else "" for row in rows]


def guess_label_column(
    path: Path, rows: Sequence[Row], ends: Sequence[int], numbers: Numbers
) -> int:
    """Of the first and the last column, the one with a few names or whole numbers."""

    def classes_in(column: int) -> set[str]:
        labels = [numbers.label(cell) for cell in column_of(rows, column)]
        are_labels = all(is_text(label) or label.lstrip("-").isdecimal() for label in labels)
        return set(labels) if are_labels and 1 < len(set(labels)) < len(rows) else set()

    first, last = map(classes_in, ends)
    if any(map(is_text, last)) and not any(map(is_text, first)):
        return ends[1]
    if first and (not last or any(map(is_text, first)) or re.search("_(TRAIN|TEST)$", path.stem)):
        return ends[0]
    if last and not first:
        return ends[1]
    raise DataError(
        f"{path}, line {rows[0].line}: {'both' if first else 'neither'} of the first and last "
        "columns looks like labels, and no header says 'label'; give --label-column"
    )


def steps_by_feature(header: Sequence[str], columns: Sequence[int]) -> list[list[int]]:
    """The columns of each feature of a row: x_0, x_1, y_0, y_1 has two, and most tables one."""
    groups: dict[str, list[int]] = {}
    for column in columns:
        groups.setdefault(re.sub(r"[\d.]+", "#", plain(header[column])), []).append(column)
    longest = max(map(len, groups.values()))
    numbered = [group for group in groups.values() if len(group) == longest]
    starts_low = all(re.search(r"(?<!\d)0*[01](?!\d)", header[group[0]]) for group in numbered)
    if longest < 3 or not (starts_low or (len(numbered) == 1 and 2 * longest > len(columns))):
        return [list(columns)]
    return [_by_number(header, group) for group in numbered]


def _by_number(header: Sequence[str], columns: list[int]) -> list[int]:
    """Sorting a header by its letters leaves t1, t10, t2."""
    numbers = {column: int("0" + re.sub(r"\D", "", header[column])) for column in columns}
    in_order = sorted(columns, key=numbers.__getitem__)
    return in_order if counts_up([str(numbers[column]) for column in in_order]) else columns
