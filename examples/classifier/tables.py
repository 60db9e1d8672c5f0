"""Reads .csv and .tsv files, with a series to a row or with a sample to a row."""

import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .cells import Numbers, Row, is_missing, is_text, read_rows
from .columns import (
    Hints,
    column_of,
    counts_up,
    find_column,
    guess_label_column,
    is_header,
    plain,
    steps_by_feature,
)
from .data import DataError

ROW_NUMBERS = ("", "unnamed:_0", "index")  # what headers call them


class Record(NamedTuple):
    """One series of a file."""

    source: str  # its name in the file, or its number from 0
    line: int
    label: str
    values: NDArray[np.float64]  # (length, features), with NaN for missing ones
    times: NDArray[np.float64] | None = None


class Training(NamedTuple):
    """What tells labels from samples in a file to be labelled, which may have none."""

    names: Collection[str]
    features: Sequence[str]
    length: int | None  # if all series had the same


class TableReader:
    def __init__(self, path: Path, hints: Hints, training: Training | None = None) -> None:
        self.path, self.training = path, training
        self.rows, delimiter = read_rows(path)
        self.header = self.rows[0].cells if is_header(self.rows, hints) else []
        self.rows = [row for row in self.rows if row.cells != self.header]  # joined files repeat it
        if not self.rows:
            raise DataError(f"{path} has a header and no rows")
        self.width = max(len(row.cells) for row in self.rows)
        if self.header:
            self._check_widths()
        usual = None if delimiter == ";" else "point"
        self.numbers = Numbers(path, self.rows, hints.decimal, usual)
        self.id = find_column(path, "id", hints.id, self.header, self.width)
        self.time = find_column(path, "time", hints.time, self.header, self.width)
        self.label = self._label_column(hints.label)
        self.features: tuple[str, ...] = ()  # their names, if a sample has a row

    def _check_widths(self) -> None:
        self.width = len(self.header)
        for row in self.rows:
            if len(row.cells) > self.width:
                raise DataError(
                    f"{self.path}, line {row.line} has {len(row.cells)} cells, but the header "
                    f"has {self.width}: {self.header[:8]}"
                )

    def _value_columns(self, *others: int | None) -> list[int]:
        """Not those that are empty, nor the row numbers that pandas and R write first."""
        columns = [at for at in range(self.width) if at not in (self.id, self.time, *others)]
        if self.header:
            columns = [at for at in columns if plain(self.header[at]) not in ROW_NUMBERS]
        elif len(self.rows) > 10 and columns[:1] == [0] and counts_up(column_of(self.rows, 0)):
            del columns[0]
        while columns and not any(column_of(self.rows, columns[0])):
            del columns[0]
        if not columns:
            raise DataError(f"{self.path} has no column of values: {self.header[:8]}")
        return columns

    def _label_column(self, hint: str | None) -> int | None:
        if self.training is not None:
            return self._label_column_if_any(hint, self.training)
        found = find_column(self.path, "label", hint, self.header, self.width)
        if found is not None:
            return found
        columns = self._value_columns()
        return guess_label_column(self.path, self.rows, (columns[0], columns[-1]), self.numbers)

    def _label_column_if_any(self, hint: str | None, training: Training) -> int | None:
        names = [plain(name) for name in self.header]
        named = hint if hint and plain(hint) in names else None
        found = find_column(self.path, "label", named, self.header, self.width)
        if found is not None and names[found] not in training.features:
            return found
        columns = [
            at for at in self._value_columns() if not names or names[at] not in training.features
        ]
        if len(columns) == training.length and not training.features:
            return None
        given = [int(hint) - 1] if hint and hint.isdecimal() else []
        for column in (*given, *columns[:1], *columns[-1:]):
            labels = {self.numbers.label(cell) for cell in column_of(self.rows, column)}
            if column in columns and labels <= {*training.names, "?"}:
                return column
        return None

    def _numeric_columns(self, *others: int | None) -> list[int]:
        """Columns of notes are left out, if a header shows that they are meant."""
        columns = self._value_columns(self.label, *others)
        notes = [at for at in columns if self.header and self._is_notes(at)]
        self._warn_of_unused(notes, "they hold no numbers")
        if len(notes) == len(columns):
            raise DataError(f"{self.path}, line {self.rows[0].line} has no numbers")
        return [at for at in columns if at not in notes]

    def _is_notes(self, column: int) -> bool:
        cells = [cell for cell in column_of(self.rows, column) if not is_missing(cell)]
        return bool(cells) and all(is_text(cell) and not _starts_as_number(cell) for cell in cells)

    def _warn_of_unused(self, columns: Sequence[int], reason: str) -> None:
        if columns:
            names = [self.header[column] for column in columns]
            warnings.warn(f"{self.path}: ignoring the columns {names}; {reason}", stacklevel=1)

    def _values(self, row: Row, columns: Sequence[int]) -> list[float]:
        cells, read = row.cells, self.numbers.value
        return [read(cells[at], row.line, at) if at < len(cells) else np.nan for at in columns]

    def _label(self, row: Row) -> str:
        return "" if self.label is None else self.numbers.label(column_of([row], self.label)[0])

    def records(self) -> list[Record]:
        ids = [] if self.id is None else column_of(self.rows, self.id)
        if 2 * len(set(ids)) <= len(ids) != 0 and (self.time is not None or not self._is_wide()):
            return self._long_records(ids)
        if self.time is not None and not self._is_wide():
            raise DataError(
                f"{self.path}, line {self.rows[0].line} seems to be one sample, with a time; "
                "expected a column that names its series too. Give --id-column"
            )
        return self._wide_records(ids)

    def _is_wide(self) -> bool:
        """Whether columns are steps. Features of a sample are few, or have names of their own."""
        columns = self._value_columns(self.label)
        if not self.header:
            return False
        steps = steps_by_feature(self.header, columns)[0]
        return len(steps) >= 16

    def _wide_records(self, ids: Sequence[str]) -> list[Record]:
        columns = self._numeric_columns()
        features = steps_by_feature(self.header, columns) if self.header else [columns]
        used = {column for steps in features for column in steps}
        self._warn_of_unused(sorted(set(columns) - used), "they are not numbered as steps are")
        if len(features[0]) < 8 and len(self.rows) > 100:
            warnings.warn(
                f"{self.path}: reading each row as a series of {len(features[0])} steps. "
                "If a row is one sample, give --id-column",
                stacklevel=1,
            )
        widths = Counter(len(row.cells) for row in self.rows)
        if len(widths) == 2 and min(widths.values()) == 1 and len(self.rows) > 5:
            (usual, _), (odd, _) = widths.most_common()
            line = next(row.line for row in self.rows if len(row.cells) == odd)
            if odd > usual or line == self.rows[-1].line:
                raise DataError(
                    f"{self.path}, line {line} has {odd} cells, but every other has {usual}. "
                    "If that is meant, end the shorter rows with NaN"
                )
        return [
            Record(
                ids[number] if ids else str(number),
                row.line,
                self._label(row),
                np.array([self._values(row, steps) for steps in features]).T,
            )
            for number, row in enumerate(self.rows)
        ]

    def _long_records(self, ids: Sequence[str]) -> list[Record]:
        named = find_column(self.path, "feature", None, self.header, self.width)
        if self.time is None or len(self._value_columns(self.label, named)) > 1:
            named = None
        columns = self._numeric_columns(named)
        lines = [row.line for row in self.rows]
        times = None
        if self.time is not None:
            times = np.array(self.numbers.times(column_of(self.rows, self.time), lines))
        values = np.array([self._values(row, columns) for row in self.rows])
        kinds = np.zeros(len(lines), int)
        self.features = tuple(plain(self.header[at]) for at in columns if self.header)
        if named is not None:  # a row has one value, and says of which feature
            names, kinds = np.unique(column_of(self.rows, named), return_inverse=True)
            values = np.where(kinds[:, None] == np.arange(len(names)), values, np.nan)
            self.features = tuple(map(plain, names.tolist()))
        members: dict[str, list[int]] = {}
        for index, name in enumerate(ids):
            if not name:
                raise DataError(f"{self.path}, line {lines[index]} does not name its series")
            members.setdefault(name, []).append(index)
        records = []
        for name, own in members.items():
            record = Record(name, lines[own[0]], self._shared_label(name, own), values[own])
            if times is not None:
                record = in_order(
                    self.path, record, times[own], [lines[i] for i in own], kinds[own]
                )
            records.append(record)
        return records

    def _shared_label(self, name: str, own: Sequence[int]) -> str:
        """Some files give it only in a series' first row."""
        labels = {self.rows[index].line: self._label(self.rows[index]) for index in own}
        first = next(filter(None, labels.values()), "")
        for line, label in labels.items():
            if label not in ("", first):
                raise DataError(
                    f"{self.path}, line {line}: series {name!r} has the label {label!r}, expected "
                    f"{first!r} as above. Check --id-column and --label-column"
                )
        return first


def _starts_as_number(cell: str) -> bool:
    """As "$1.50" and "12 kg" do, which are values to be refused and not notes."""
    return any(character.isdigit() for character in cell.lstrip("-+($€£ ")[:1])


def in_order(
    path: Path,
    record: Record,
    times: NDArray[np.float64],
    lines: Sequence[int],
    kinds: NDArray[np.int64],
) -> Record:
    """Sorts the samples by time, and joins those of different `kinds` that share one."""
    seen: dict[tuple[float, int], int] = {}
    for key, line in zip(zip(times.tolist(), kinds.tolist(), strict=True), lines, strict=True):
        if key in seen:
            raise DataError(
                f"{path}, line {line}: series {record.source!r} has the same time as on line "
                f"{seen[key]}, expected one sample for each time"
            )
        seen[key] = line
    moments, places = np.unique(times, return_inverse=True)
    values = np.full((len(moments), record.values.shape[1]), np.nan)
    np.fmax.at(values, places, record.values)
    return record._replace(values=values, times=moments)
