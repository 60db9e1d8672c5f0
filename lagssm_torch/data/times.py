"""From a table's dates and times of day to seconds."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from .dataset import Array, DataError
from .table import Table, loosely, parsed

NUMBER, ISO, CLOCK = "number", "ISO8601", "time of day"
DAY = 86_400
_CLOCK = r"(?i)^(?:(\d+):)?(\d\d?):(\d\d(?:[.,]\d+)?) ?([ap]m)?$"


def _text(table: Table, names: Sequence[str]) -> pl.Series:
    parts = [pl.col(name).str.strip_chars() for name in names]
    return table.cells.select(pl.concat_str(parts, separator=" ").fill_null("")).to_series()


def _seconds(cells: pl.Series, form: str, decimal: str) -> Array:
    """Not finite where a cell has another form."""
    if form == NUMBER:
        return parsed(cells, decimal)
    if form == CLOCK:
        parts = cells.str.extract_groups(_CLOCK).struct.unnest()
        first, second, third = (loosely(parts[:, at]) for at in range(3))
        hours, rest = np.where(np.isnan(first), [second, 60 * third], [first, 60 * second + third])
        half = parts[:, 3].fill_null("").str.to_lowercase().to_numpy()
        return 3600 * np.where(half == "", hours, hours % 12 + 12 * (half == "pm")) + rest
    import pandas as pd  # which takes a while, and most tables have no dates

    slices = (cells.slice(first, 2**18).to_numpy() for first in range(0, len(cells), 2**18))
    dates = (pd.to_datetime(part, format=form, errors="coerce", utc=True) for part in slices)
    return np.concatenate([(part - pd.Timestamp(0, tz="UTC")).total_seconds() for part in dates])


def time_format(table: Table, names: Sequence[str], decimal: str) -> str:
    """The one format that fits best. If two fit, and differ, that is an error."""
    first = _text(replace(table, cells=table.cells[:1]), names)[0]
    if re.match(r"\d{4}-\d\d", first):
        return ISO
    if re.match(_CLOCK, first):
        return CLOCK
    is_number = np.isfinite(loosely(pl.Series([first]))[0])
    if is_number and not re.fullmatch(r"(19|20)\d\d[01]\d(\d\d|\d{6}|\d{8})?", first):
        return NUMBER
    from pandas.tseries.api import guess_datetime_format

    with warnings.catch_warnings(action="ignore"):  # of the order of day and month
        orders = (False,) if first[:4].isdecimal() else (True, False)
        forms = [guess_datetime_format(first, dayfirst=order) for order in orders]
    forms = ["%Y%m"] if is_number and len(first) == 6 else forms
    cells = _text(table, names).unique(maintain_order=True)
    readings = {form: _seconds(cells, form, decimal) for form in forms if form}
    fitting = [form for form, seconds in readings.items() if np.isfinite(seconds).all()]
    if len(fitting) > 1 and len(set((readings[fitting[0]] - readings[fitting[1]]).round())) > 1:
        raise table.error(
            f"has dates such as {first!r}, which may start with the day or the month; "
            f"give --time-format '{fitting[0]}' or --time-format '{fitting[1]}'"
        )
    return fitting[0] if fitting else NUMBER if is_number else next(iter(readings), NUMBER)


def read_times(table: Table, names: Sequence[str], form: str, decimal: str) -> Array:
    cells = table.cells[names[0]] if form == NUMBER and len(names) == 1 else _text(table, names)
    if "%" in form and re.match(r"\d{4}-\d\d-\d\d", cells[0]) and not form.startswith("%Y-"):
        form = ISO  # which can mean nothing else
    seconds = _seconds(cells, form, decimal)
    for row in np.flatnonzero(~np.isfinite(seconds))[:1].tolist():
        raise DataError(
            f"{table.place(row)}: got the time {cells[row] or ''!r}, expected the format {form!r} "
            "throughout. For another, give --time-format"
        )
    return seconds


def past_midnight(table: Table, rows: Array, is_start: Array, clock: Array) -> Array:
    """Times of day, with a day more after each midnight within a series."""
    steps, (starts,) = np.diff(clock, prepend=0) * ~is_start, is_start.nonzero()
    spans = np.maximum.reduceat(clock, starts) - np.minimum.reduceat(clock, starts)
    for row in rows[(steps < 0) & (steps >= -DAY / 2) & (spans > DAY / 2)[is_start.cumsum() - 1]][
        :1
    ]:
        raise DataError(
            f"{table.place(row)}: the time of day goes back, so it may be of another day. "
            "Sort the rows, or give --time-column DATE,TIME"
        )
    return clock + DAY * np.cumsum(steps < -DAY / 2)
