"""From a table and its schema to series."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from .dataset import NO_LABEL, UNLABELLED, Array, DataError, Dataset, Series, numbered
from .inference import SAMPLES
from .schema import Schema
from .table import Table, key
from .times import CLOCK, past_midnight, read_times


def _coded(table: Table, name: str | None) -> tuple[list[str], Array]:
    """A column's distinct cells, and the place of each row's among them."""
    if name is None:
        return [""], np.zeros(len(table.cells), np.int32)
    cells = table.cells[name].fill_null("")
    distinct = cells.unique()
    return distinct.str.strip_chars().to_list(), cells.cast(
        pl.Enum(distinct)
    ).to_physical().to_numpy()


def _labels(table: Table, schema: Schema, blanks: Collection[str]) -> tuple[tuple[str, ...], Array]:
    distinct, codes = _coded(table, schema.label)
    classes, numbers = numbered(distinct, blanks)
    return classes, np.array(numbers, np.int32)[codes]


def _within_file(table: Table) -> Array:
    return (
        np.arange(len(table.files))
        - np.searchsorted(table.files, np.arange(len(table.paths)))[table.files]
    )


def _wide(table: Table, schema: Schema) -> Dataset:
    names = [name for step in zip(*schema.features.values(), strict=True) for name in step]
    values = table.numbers(names, schema.decimal).reshape(
        len(table.cells), -1, len(schema.features)
    )
    is_filled: Any = ~np.isnan(values).all(2)
    for row in np.flatnonzero(~is_filled.any(1))[:1]:
        raise DataError(f"{table.place(row)} has no samples, expected a series")
    ends = values.shape[1] - is_filled[:, ::-1].argmax(1)
    odd, last = np.flatnonzero(ends != np.median(ends)).tolist(), table.cells[names[-1]]
    for row in odd if len(odd) == 1 and len(ends) > 5 and not table.has_header else ():
        is_cut = row in (0, len(ends) - 1) and last[row] is None
        if is_cut or (ends[row] > np.median(ends) and last.has_nulls()):
            raise DataError(
                f"{table.place(row)} has {ends[row]} steps, but every other has "
                f"{np.median(ends):g}. If that is meant, end the shorter rows with NaN"
            )
    classes, labels = _labels(table, schema, "?")
    rows = (
        list(values)
        if ends.min() == values.shape[1]
        else [row[:end] for row, end in zip(values, ends.tolist(), strict=True)]
    )
    ids = table.text(schema.series).to_list() if schema.series else _within_file(table).tolist()
    groups = table.text(schema.group).to_list() if schema.group else [""] * len(rows)
    files = np.array(table.paths, object)[table.files]
    series = list(map(Series, rows, files, ids, table.lines.tolist(), labels.tolist(), groups))
    features = tuple(schema.features) if len(schema.features) > 1 else ()
    return Dataset(
        series,
        classes,
        features,
        replace(schema, shortest=int(ends.min() * (ends.min() < ends.max()))),
    )


def _parts(table: Table, schema: Schema, times: Array | None, may_restart: bool) -> list[Array]:
    """The rows of each series or recording, in the file's order."""
    keys = {"file": pl.Series(table.files)}
    for name in filter(None, (schema.series, schema.group)):
        keys[f" {name}"] = table.text(name)
        for row in (keys[f" {name}"] == "").arg_true()[:1]:
            raise DataError(f"{table.place(row)} has nothing in {name!r}, expected a name")
    rows = pl.DataFrame(keys).with_row_index("row")
    first = rows.select(pl.col("row").min().over(list(keys))).to_series().to_numpy()
    order = first.argsort(kind="stable")
    is_start = np.r_[True, np.diff(first[order]) != 0]
    if may_restart and times is not None and schema.time_format != CLOCK and not schema.variable:
        goes_back = np.diff(times[order], prepend=-np.inf) < 0
        if 8 * (goes_back & ~is_start).sum() < len(order):  # or else the rows are just out of order
            is_start |= goes_back
    return [
        order[start:end]
        for start, end in pairwise([*np.flatnonzero(is_start).tolist(), len(order)])
    ]


def _in_order(table: Table, rows: Array, times: Array, kinds: Array | None) -> tuple[Array, Array]:
    """One series' rows and times, sorted. Only rows of different `kinds` may share a time."""
    if (times[1:] > times[:-1]).all():
        return rows, times
    own = np.zeros(len(rows)) if kinds is None else kinds[rows]
    order = np.lexsort((own, times))
    for at in np.flatnonzero((np.diff(times[order]) == 0) & (np.diff(own[order]) == 0))[:1]:
        raise DataError(
            f"{table.place(rows[order[at + 1]])} has the same time as line "
            f"{table.lines[rows[order[at]]]}"
            ", expected one sample of a series at each time. If it is of another series, give "
            "--id-column. To go by the rows' order, name the time in --ignore-columns"
        )
    return rows[order], times[order]


def _kinds(table: Table, schema: Schema) -> Array:
    distinct, codes = _coded(table, schema.variable)
    places = {key(name): at for at, name in enumerate(schema.features)}
    if set(map(key, distinct)) != places.keys():
        raise table.error(f"has the features {sorted(distinct)}, expected {list(schema.features)}")
    return np.array([places[key(name)] for name in distinct])[codes]


def _form_by_labels(table: Table, parts: Sequence[Array], labels: Array, form: str) -> str:
    """Series have one label each, which some files give only once. In recordings it changes."""
    changes, has_stretches = [], False
    for rows in parts:
        labelled = rows[labels[rows] != UNLABELLED]
        changes += labelled[labels[labelled] != labels[labelled[:1]]][:1].tolist()
        has_stretches |= 1 < len(labelled) < 0.99 * len(rows)
    is_steady = np.count_nonzero(np.diff(labels[np.concatenate(parts)])) < len(labels) / 2
    varies = 4 * len(changes) >= len(parts) or (has_stretches and not changes)
    if form == SAMPLES and varies and is_steady:
        return "recording"
    for row in changes[:1]:
        raise DataError(
            f"{table.place(row)} has another label than the start of its series. Check "
            "--id-column and --label-column. If each row has its own, give --form recording"
        )
    return "long"


def _samples(table: Table, schema: Schema, is_file_a_series: bool) -> Dataset:
    values = table.numbers(schema.values, schema.decimal)
    times = (
        read_times(table, schema.time, schema.time_format, schema.decimal) if schema.time else None
    )
    kinds = _kinds(table, schema) if schema.variable else None
    parts = _parts(
        table, schema, times, not (schema.series or is_file_a_series or schema.form == "long")
    )
    classes, labels = _labels(table, schema, "?")
    form = schema.form
    if form != "recording" and schema.label:
        form = _form_by_labels(table, parts, labels, form)
    if form == "recording":
        classes, labels = _labels(table, schema, ("?", *NO_LABEL))
    elif not schema.series and not schema.group and len(parts) > len(table.paths):
        raise DataError(f"{table.place(parts[1][0])}: the time starts again; give --id-column")
    within = _within_file(table) if form == "recording" else None
    ids, groups = (
        table.text(name).gather([rows[0] for rows in parts]).to_list()
        if name
        else [None] * len(parts)
        for name in (schema.series, schema.group)
    )
    series = []
    for rows, name, group in zip(parts, ids, groups, strict=True):
        line, own = int(table.lines[rows[0]]), None if times is None else times[rows]
        if own is not None:
            own = past_midnight(table, rows, own) if schema.time_format == CLOCK else own
            rows, own = _in_order(table, rows, own, kinds)
        part = values[rows[0] : rows[-1] + 1] if (np.diff(rows) == 1).all() else values[rows]
        if kinds is not None and own is not None:
            own, firsts, places = np.unique(own, return_index=True, return_inverse=True)
            part = np.full((len(own), len(schema.features)), np.nan)
            part[places, kinds[rows]], rows = values[rows, 0], rows[firsts]
        if np.isnan(part).all():
            raise DataError(f"{table.place(rows[0])} starts a series with no samples")
        label = labels[rows] if form == "recording" else int(labels[rows].max())
        file, name = (
            table.paths[table.files[rows[0]]],
            name or (None if is_file_a_series else group),
        )
        series.append(
            Series(
                part,
                file,
                name,
                line,
                label,
                group or "",
                own,
                None if within is None else within[rows],
            )
        )
    features = tuple(schema.features) if schema.has_header else ()
    return Dataset(
        series, classes, features, replace(schema, form="long" if form == SAMPLES else form)
    )


def read_rows(table: Table, schema: Schema, is_file_a_series: bool = False) -> Dataset:
    return (
        _wide(table, schema) if schema.form == "wide" else _samples(table, schema, is_file_a_series)
    )
