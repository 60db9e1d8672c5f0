"""From dates and times of day to seconds."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from .data import DataError


def _gaps(times: pd.Series) -> int:
    return int(times.isna().sum())


def in_seconds(path: Path, cells: Sequence[str], lines: Sequence[int]) -> list[float]:
    """NaN where a cell is not in the form of the first."""

    def dates(**options: object) -> pd.Series:
        with warnings.catch_warnings(action="ignore"):  # of the order of day and month
            found = pd.to_datetime(pd.Series(cells), errors="coerce", utc=True, **options)
        return (found - found.min()).dt.total_seconds()

    if re.fullmatch(r"\d+:\d\d:\d\d(\.\d+)?", cells[0]):
        return pd.to_timedelta(cells, errors="coerce").total_seconds().tolist()
    if re.match(r"\d{4}-", cells[0]):
        return dates(format="ISO8601").tolist()
    first, second = sorted((dates(dayfirst=order) for order in (True, False)), key=_gaps)
    if not _gaps(second) and not first.equals(second):
        at = int((first != second).argmax())
        raise DataError(
            f"{path}, line {lines[at]}: {cells[at]!r} may start with the day or the "
            "month; write dates as 2024-01-31"
        )
    return first.tolist()
