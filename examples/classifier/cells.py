"""From a text file to rows of cells, and from cells to numbers and times."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from .data import DataError

MISSING = {"", "?", "-", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"}
_MARKS = {"point": (".", ","), "comma": (",", ".")}  # before decimals, and between thousands
_NUMBER = {
    name: re.compile(
        rf"[-+]?(\d+|[1-9]\d{{0,2}}([{thousands}' \xa0\u202f]\d{{3}})+|(?=[{decimal}]\d))"
        rf"([{decimal}]\d*)?(e[-+]?\d+)?",
        re.IGNORECASE,
    )
    for name, (decimal, thousands) in _MARKS.items()
}


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_text(path: Path) -> str:
    from bs4.dammit import UnicodeDammit  # here, since most runs read no text

    text = UnicodeDammit(path.read_bytes(), user_encodings=["utf-8", "cp1252"]).unicode_markup
    if text is None or "\0" in text:
        raise DataError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")
    text = unicodedata.normalize("NFC", text)
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\u2212", "-")


def _delimiter(lines: Sequence[str]) -> str:
    """The comma comes last, since a file with one of the others may use it in numbers."""
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]
    for delimiter in "\t;|,":
        if 2 * sum(delimiter in line for line in unquoted) > len(lines):
            return delimiter
    return " "


def read_rows(path: Path) -> tuple[list[Row], str]:
    """The rows and their delimiter, without empty rows, comments, and titles above the table."""
    text = read_text(path)
    lines = [line for line in text.split("\n") if line.strip() and not line.startswith("#")]
    delimiter = _delimiter(lines)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows, line = [], 1
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            is_comment = cells and re.match(r"#( |$)", cells[0])
            if cells and not is_comment:
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"{path}, line {line}: {error}; look for a stray quote") from None
    titles = next((at for at, row in enumerate(rows) if not _is_title(row)), len(rows))
    if titles == len(rows):
        raise DataError(f"{path} has no rows of several cells, expected a table")
    return rows[titles:], delimiter


def _is_title(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    return len(filled) < 2 or filled[0].endswith(":")


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_text(cell: str) -> bool:
    """Whether the cell is neither missing nor a number, with either decimal mark."""
    return not (is_missing(cell) or any(form.fullmatch(cell) for form in _NUMBER.values()))


class Numbers:
    """Reads a file's cells, with the decimal mark that its own numbers show."""

    def __init__(
        self, path: Path, rows: Sequence[Row], decimal: str | None, usual: str | None
    ) -> None:
        """`usual` is the mark to take if all the cells can be read with both."""
        self.path = path
        self.decimal = decimal or self._find_decimal(rows, usual)

    def _find_decimal(self, rows: Sequence[Row], usual: str | None) -> str:
        unclear = None
        for row in rows:
            for cell in row.cells:
                fitting = [name for name, form in _NUMBER.items() if form.fullmatch(cell)]
                if len(fitting) == 1:
                    return fitting[0]
                if fitting and ("," in cell or ("." in cell and usual is None)):
                    unclear = unclear or (row.line, cell)
        if unclear:
            raise DataError(
                f"{self.path}, line {unclear[0]}: {unclear[1]!r} may have decimals or thousands; "
                "give --decimal point or --decimal comma"
            )
        return usual or "point"

    def read(self, cell: str) -> float | None:
        """NaN if the value is missing, and None if it is not a number."""
        if not _NUMBER[self.decimal].fullmatch(cell):
            return math.nan if is_missing(cell) else None
        if self.decimal == "point" and "," not in cell and " " not in cell and cell.isascii():
            return float(cell.replace("'", ""))
        decimal, thousands = _MARKS[self.decimal]
        return float(re.sub(rf"[{thousands}'\s]", "", cell).replace(decimal, "."))

    def value(self, cell: str, line: int, column: int) -> float:
        number = self.read(cell)
        if number is None or math.isinf(number):
            raise DataError(
                f"{self.path}, line {line}, column {column + 1}: got {cell!r}, expected a finite "
                f"number with a decimal {self.decimal}, or nothing for a missing one"
            )
        return number

    def label(self, cell: str) -> str:
        """1, 1.0 and 1.0000e+00 are one class."""
        number = self.read(cell)
        return str(int(number)) if number is not None and number.is_integer() else cell

    def times(self, cells: Sequence[str], lines: Sequence[int]) -> list[float]:
        """Numbers as they are; dates and times of day in seconds."""
        times: Sequence[float | None]
        if is_text(cells[0]):
            from .dates import in_seconds  # pandas takes a second to import

            times = in_seconds(self.path, cells, lines)
        else:
            times = [self.read(cell) for cell in cells]
        for time, cell, line in zip(times, cells, lines, strict=True):
            if time is None or not math.isfinite(time):
                raise DataError(
                    f"{self.path}, line {line}: got the time {cell!r}, expected numbers "
                    "throughout, or dates in one form, such as 2024-01-31 13:00:00"
                )
        return [time for time in times if time is not None]
