"""Finds where a table starts, and whether its first row names the columns."""

from collections import Counter
from collections.abc import Collection
from pathlib import Path

import numpy as np
import polars as pl

from .cells import read_cells
from .dataset import Array, DataError
from .names import role_of
from .schema import Hints
from .table import Table, key, loosely

TOP, EDGE = 60, 100  # the rows, and the columns at either side, that show a table's shape


def _rises_evenly(numbers: Array) -> tuple[bool, bool]:
    """Whether they only rise or only fall, and whether by equal steps."""
    steps = np.diff(numbers[np.isfinite(numbers)][1:EDGE][:-1])  # a label may be at either end
    rises = len(steps) > 4 and bool((steps > 0).all() or (steps < 0).all())
    return rises, rises and np.allclose(steps, steps[0], rtol=0.01)


def _is_header(place: str, text: Array, numbers: Array, known: Collection[str] | None) -> bool:
    """Of the first of some rows. `known` is the names in training, if this is for prediction."""
    is_word, is_number = np.isinf(numbers), np.isfinite(numbers)
    if len(text) == 1:
        return 2 * is_word.sum() > is_word.size
    numeric = is_number[1:].sum(0) > is_word[1:].sum(0)
    repeats = (text[1:] == text[0]).all(1)  # joined files repeat their header
    rest = text[1:][~repeats]
    is_new = ~(rest == text[0]).any(0) & ~(
        is_word[0] & np.isin(text[0], rest[is_word[1:][~repeats]])
    )
    names = [key(name) for name in text[0][is_new & is_word[0]]]
    if 2 * is_word[0, numeric].sum() > numeric.sum() or any(role_of(n) for n in names if n[1:]):
        return True
    if known and {key(name) for name in text[0] if name} <= set(map(key, known)):
        return True
    (rises, is_even), below = _rises_evenly(numbers[0]), _rises_evenly(numbers[1])
    has_classes = np.array([2 * len(set(column)) <= len(column) for column in text[1:].T])
    stands_out = (is_new & ~is_number[0] & has_classes & (known is None)).any()
    counts_up = [name for name in text[0] if name][:3] == ["0", "1", "2"] and is_new[~numeric].all()
    if (
        (is_even and not below[1])
        or (rises and stands_out)
        or (counts_up and not repeats.any() and not text[0, 0])
    ):
        return True
    if (rises and not below[0] and is_number[0].sum() > 11) or (stands_out and is_word[0].any()):
        raise DataError(f"{place} may be a header or a series; give --header yes or --header no")
    return False


def _start(
    path: Path, top: pl.DataFrame, lines: Array, hints: Hints, known: Collection[str] | None
) -> tuple[int, bool]:
    """The row below any titles, and whether it is a header."""
    edges = top if top.width <= 2 * EDGE else top[:, :EDGE].hstack(top[:, -EDGE:])
    cells = pl.concat(edges.get_columns()).str.strip_chars().fill_null("")
    text, numbers = (
        part.reshape(edges.shape[::-1]).T for part in (cells.to_numpy(), loosely(cells))
    )
    filled = (text != "").sum(1)
    usual = np.median(filled[len(filled) // 2 :])
    for least in (max(usual / 2, min(usual - 1, 2)), min(usual - 1, 1)):
        is_title = (filled <= least) | [row[0].endswith(":") for row in text]
        first = int(is_title.argmin())
        place = f"{path}, line {lines[first]}"
        if hints.header == "yes" or (
            not hints.header and _is_header(place, text[first:], numbers[first:], known)
        ):
            return first, True
    return first, False


def read_table(path: Path, hints: Hints, known: Collection[str] | None = None) -> Table:
    """Without titles, comments, and empty rows or columns."""
    cells, first_line = read_cells(path, hints)
    has_header = first_line is not None
    # Only a row that starts blank or with # can be skipped, so the others need no look.
    suspects = (
        cells.to_series().is_between(pl.lit("$"), pl.lit("\x7f")).not_().fill_null(True).arg_true()
    )
    suspects = suspects.filter(cells[suspects, 0].fill_null("").str.contains(r"^\s*(#|$)"))
    is_kept = np.ones(len(cells), bool)
    if len(suspects):
        rest = (
            cells[suspects, 1:EDGE]
            .select(pl.concat_str(pl.lit(""), pl.all(), ignore_nulls=True, separator=" "))
            .to_series()
        )
        starts = cells[suspects, 0].fill_null("").str.strip_chars()
        is_comment = (starts != "") & ~rest.str.contains("[0-9].* .*[0-9]")
        is_kept[suspects] = ~(is_comment | ((starts == "") & (rest.str.strip_chars() == "")))
    rows, names = np.flatnonzero(is_kept), cells.columns
    lines = np.arange(len(cells), dtype=np.int32) + (first_line or 1)
    if len(rows) and not has_header:
        first, has_header = _start(path, cells[rows[:TOP]], lines[rows], hints, known)
        header = cells.row(rows[first]) if has_header else [None] * cells.width
        is_kept[: rows[first] + has_header] = False
        if has_header:
            repeats = cells.with_row_index("row").lazy()
            for at, name in list(zip(cells.columns, header, strict=True))[:12]:
                repeats = repeats.filter(pl.col(at).eq_missing(name))
            is_kept[repeats.select("row").collect().to_series()] = False
        names = [(name or "").strip() for name in header]
        names[0] = names[0].removeprefix("# ")  # as np.savetxt writes it
    if not is_kept.any():
        raise DataError(f"{path} has {'a header and ' * has_header}no rows, expected a table")
    first = int(is_kept.argmax())
    cells = cells[first:] if is_kept[first:].all() else cells.filter(is_kept)
    lines, last = lines[is_kept], max((at for at, name in enumerate(names) if name), default=-1)
    used = [at for at, column in enumerate(cells) if names[at] or column.null_count() < len(cells)]
    if not has_header:  # an empty column among the steps is still a step
        used = list(range(used[0], used[-1] + 1))
    elif used[-1] > last + 1 or (used[-1] > last and cells[:, used[-1]].has_nulls()):
        row = cells[:, used[-1]].is_not_null().arg_true()[0]
        raise DataError(
            f"{path}, line {lines[row]} has {used[-1] + 1} cells, but the header has {last + 1}"
        )
    cells = cells[:, used]
    cells.columns = _distinct(path, [names[at] or f"column {n}" for n, at in enumerate(used, 1)])
    return Table(cells, has_header, [str(path)], np.zeros(len(cells), np.int32), lines)


def _distinct(path: Path, names: list[str]) -> list[str]:
    name, count = Counter(map(key, names)).most_common(1)[0]
    if count > 1:
        raise DataError(f"{path} has {count} columns named {name!r}, expected one; rename them")
    return names
