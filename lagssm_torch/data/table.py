"""A table of text with named columns, from one file or several, and its numbers."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from .dataset import Array, DataError
from .schema import brief

MISSING = ["", "?", "-", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"]
_THOUSANDS = r"^[-+]?[1-9][0-9]{0,2}([,' \xa0\u202f][0-9]{3})+(\.[0-9]*)?$"


def key(name: str) -> str:
    """A name without its case and spacing."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def parsed(cells: pl.Series, decimal: str) -> Array:
    """NaN where a value is missing, and infinity where it is no number."""
    if decimal == "comma":
        cells = cells.str.replace_many({",": ".", ".": ","})
    numbers = (
        cells.to_frame()
        .lazy()
        .cast(pl.Float64, strict=False)
        .collect(engine="streaming")
        .to_series()
    )  # on every thread
    if numbers.null_count() == cells.null_count():
        return numbers.to_numpy()
    odd = (numbers.is_null() & cells.is_not_null()).arg_true()
    text = cells.gather(odd).str.strip_chars().str.replace("\u2212", "-")
    text = text.str.replace_all(r"[^-+.0-9]", "").zip_with(text.str.contains(_THOUSANDS), text)
    again, values = text.cast(pl.Float64, strict=False), numbers.to_numpy(writable=True)
    is_missing = text.str.to_lowercase().is_in(MISSING)
    values[odd] = np.where(is_missing, np.nan, again.fill_null(np.inf))
    return values


def loosely(cells: pl.Series) -> Array:
    """As `parsed`, with either decimal mark."""
    values = parsed(cells, "point")
    return np.where(np.isinf(values), parsed(cells, "comma"), values)


@dataclass(frozen=True)
class Table:
    cells: pl.DataFrame
    has_header: bool
    paths: list[str]
    files: Array  # for each row, its place in `paths`
    lines: Array

    def place(self, row: int) -> str:
        return f"{self.paths[self.files[row]]}, line {self.lines[row]}"

    def error(self, cause: str) -> DataError:
        return DataError(f"{self.paths[0]} {cause}")

    def text(self, name: str) -> pl.Series:
        return self.cells[name].str.strip_chars().fill_null("")

    def with_one_spelling(self, name: str) -> "Table":
        """Cells of that column that differ only in case or spacing become the first of them."""
        firsts: dict[str, str] = {}
        spellings = (cells := self.text(name)).unique(maintain_order=True)
        usual = [firsts.setdefault(key(each), each) for each in spellings]
        return replace(self, cells=self.cells.with_columns(cells.replace(spellings, usual)))

    def find(self, flag: str, hint: str) -> list[str]:
        """The column that a flag names, or those, if it names several between commas."""
        names = self.cells.columns
        if found := [name for name in names if key(name) == key(hint)]:
            return found
        if hint == "last" or (hint.isdecimal() and 1 <= int(hint) <= len(names)):
            return [names[-1 if hint == "last" else int(hint) - 1]]
        if "," in hint and flag.endswith(("columns", "time-column")):
            return [name for part in hint.split(",") for name in self.find(flag, part)]
        raise self.error(f"has no column {hint!r} for {flag}; it has {brief(names)}")

    def renamed(self, names: Collection[str]) -> "Table":
        """With these spellings for the columns that have such a name."""
        own = {key(name): name for name in names}
        return replace(self, cells=self.cells.rename(lambda name: own.get(key(name), name)))

    def with_last_cells_aligned(self) -> "Table":
        """Moves each row's last cell to the last column, as a label after a short series needs."""
        *columns, last = self.cells.get_columns()
        for at in reversed(range(len(columns))):
            if not (is_end := last.is_null()).any():
                break
            last = last.zip_with(~is_end, columns[at])
            columns[at] = columns[at].set(is_end, None)
        return replace(self, cells=pl.DataFrame([*columns, last]))

    def _blocks(self, names: Sequence[str]) -> Iterator[tuple[int, pl.Series]]:
        """Several columns end to end, so that a wide table costs no more than a long one."""
        count = max(1, 2**19 // len(self.cells))
        for first in range(0, len(names), count):
            yield first, pl.concat([self.cells[name] for name in names[first : first + count]])

    def decimal(self, names: Sequence[str], usual: str | None) -> str:
        """The mark that the first clear number shows."""
        unclear = None
        for _, cells in self._blocks(names):
            for part in (cells.head(1000), cells):
                marked = part.filter(part.str.contains("[.,]"))
                point, comma = (np.isfinite(parsed(marked, mark)) for mark in ("point", "comma"))
                for at in np.flatnonzero(point != comma)[:1]:
                    return "point" if point[at] else "comma"
            # 1.250 beside 950 may have thousands. Beside others of its own form, it can do no harm.
            is_mixed = len(marked) < np.isfinite(loosely(cells)).sum() if len(marked) else False
            unclear = unclear or next(
                (x for x in marked.filter(point)[:99] if is_mixed or "," in x), None
            )
        if unclear and not usual:
            raise self.error(
                f"has {unclear!r}, which may have decimals or thousands; "
                "give --decimal point or --decimal comma"
            )
        return usual if unclear and usual else "point"

    def numbers(self, names: Sequence[str], decimal: str) -> Array:
        """(rows, names), with NaN for missing values."""
        values = np.empty((len(self.cells), len(names)))
        for first, cells in self._blocks(names):
            block = parsed(cells, decimal).reshape(-1, len(values))
            values[:, first : first + len(block)] = block.T
            for column, row in (
                np.argwhere(np.isinf(block))[:1].tolist() if np.isinf(block).any() else ()
            ):
                name = names[first + column]
                raise DataError(
                    f"{self.place(row)}, {name}: got {self.cells[name][row]!r}, expected a finite "
                    f"number with a decimal {decimal}, or nothing for a missing one. "
                    "To leave a column out, give --ignore-columns"
                )
        return values


def joined(tables: Sequence[Table]) -> Table:
    """One below another. Their columns must have the same names, in any order."""
    first = tables[0]
    if len(tables) == 1:
        return first
    tables = [table.renamed(first.cells.columns) for table in tables]
    for table in tables:
        differing = sorted(set(table.cells.columns) ^ set(first.cells.columns))
        wider = max(table, first, key=lambda each: each.cells.width)
        is_ragged = not wider.has_header and wider.cells[:, -1].has_nulls()
        if table.has_header != first.has_header or (differing and not is_ragged):
            raise table.error(f"and {first.paths[0]} differ in the columns {brief(differing)}")
    return Table(
        pl.concat([table.cells for table in tables], how="diagonal"),
        first.has_header,
        [table.paths[0] for table in tables],
        np.repeat(np.arange(len(tables)), [len(table.cells) for table in tables]),
        np.concatenate([table.lines for table in tables]),
    )
