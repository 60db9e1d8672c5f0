"""From a table and its schema to series."""

from collections.abc import Collection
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
    lengths, cells = table.cells[name].rle().struct.unnest()  # rows mostly repeat the one above
    distinct = (cells := cells.str.strip_chars().fill_null("")).unique()
    return distinct.to_list(), np.repeat(cells.cast(pl.Enum(distinct)).to_physical(), lengths)


def _labels(table: Table, schema: Schema, blanks: Collection[str]) -> tuple[tuple[str, ...], Array]:
    distinct, codes = _coded(table, schema.label)
    classes, numbers = numbered(distinct, blanks)
    return classes, np.array(numbers, np.int32)[codes]


def _within_file(table: Table) -> Array:
    firsts = np.searchsorted(table.files, np.arange(len(table.paths)))
    return np.arange(len(table.files)) - firsts[table.files]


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


def _changes(*columns: Array) -> Array:
    """Whether each row differs from the one above."""
    return np.r_[True, np.logical_or.reduce([each[1:] != each[:-1] for each in columns])]


def _parts(table: Table, schema: Schema) -> tuple[Array, Array]:
    """The rows, series by series in the file's order, and whether each starts a series."""
    keys = [table.files]
    for name in filter(None, (schema.series, schema.group)):
        distinct, codes = _coded(table, name)
        if "" in distinct:
            place = table.place(int((codes == distinct.index("")).argmax()))
            raise DataError(f"{place} has nothing in {name!r}, expected a name")
        keys.append(codes)
    (runs,) = (is_start := _changes(*keys)).nonzero()
    named = pl.DataFrame([each[runs] for each in keys]).with_row_index("run")
    firsts = named.select(pl.col("run").min().over(named.columns[1:])).to_series().to_numpy()
    if (firsts[1:] > firsts[:-1]).all():
        return np.arange(len(is_start)), is_start
    owners = np.repeat(firsts, np.diff(runs, append=len(is_start)))
    return (rows := owners.argsort(kind="stable")), _changes(owners[rows])


def _by_time(table: Table, rows: Array, is_start: Array, times: Array, kinds: Array) -> Array:
    """The order that sorts each series. Only rows of different `kinds` may share a time."""
    order = np.lexsort((kinds, times, is_start.cumsum()))
    for at in np.flatnonzero(~_changes(times[order], kinds[order]) & ~is_start)[:1]:
        raise DataError(
            f"{table.place(rows[order[at]])} has the same time as line "
            f"{table.lines[rows[order[at - 1]]]}, expected one sample of a series at each time. "
            "If it is of another series, give --id-column. To go by the rows' order, name the "
            "time in --ignore-columns"
        )
    return order


def _kinds(table: Table, schema: Schema) -> Array:
    distinct, codes = _coded(table, schema.variable)
    places = {key(name): at for at, name in enumerate(schema.features)}
    if set(map(key, distinct)) != places.keys():
        raise table.error(f"has the features {sorted(distinct)}, expected {list(schema.features)}")
    return np.array([places[key(name)] for name in distinct])[codes]


def _form_by_labels(table: Table, rows: Array, starts: Array, labels: Array, form: str) -> str:
    """Series have one label each, which some files give only once. In recordings it changes."""
    is_labelled, sizes = labels != UNLABELLED, np.diff(starts, append=len(rows))
    least = np.minimum.reduceat(labels.astype(np.uint32), starts).astype(np.int32)
    (mixed,) = np.nonzero(np.maximum.reduceat(labels, starts) != least)
    counts = sizes if is_labelled.all() else np.add.reduceat(is_labelled, starts, dtype=int)
    has_stretches = ((counts > 1) & (counts < 0.99 * sizes)).any()
    varies = 4 * len(mixed) >= len(starts) or (has_stretches and not len(mixed))
    if form == SAMPLES and varies and _changes(labels).mean() <= 0.5:
        return "recording"
    for start in starts[mixed[:1]]:
        own = start + np.flatnonzero(is_labelled[start:])
        raise DataError(
            f"{table.place(rows[own[(labels[own] != labels[own[0]]).argmax()]])} has another label "
            "than the start of its series. Check --id-column and --label-column. If each row has "
            "its own, give --form recording"
        )
    return "long"


def _samples(table: Table, schema: Schema, is_file_a_series: bool) -> Dataset:
    (rows, is_start), times, form = _parts(table, schema), None, schema.form
    kinds = _kinds(table, schema)[rows] if schema.variable else np.zeros(len(rows), bool)
    is_moved = bool((rows[1:] < rows[:-1]).any())
    if schema.time:
        times = read_times(table, schema.time, schema.time_format, schema.decimal)
        times = times[rows] if is_moved else times
        if schema.time_format == CLOCK:
            times = past_midnight(table, rows, is_start, times)
        elif not (schema.series or schema.variable or is_file_a_series or form == "long"):
            restarts = np.r_[False, times[1:] < times[:-1]] & ~is_start
            is_start |= restarts & (8 * restarts.sum() < len(rows))  # or they are just unsorted
        if not (is_start[1:] | (times[1:] > times[:-1])).all():
            order, is_moved = _by_time(table, rows, is_start, times, kinds), True
            rows, times, kinds = rows[order], times[order], kinds[order]
    classes, labels = _labels(table, schema, "?")
    if form != "recording" and schema.label:
        form = _form_by_labels(table, rows, is_start.nonzero()[0], labels[rows], form)
    if form == "recording":
        classes, labels = _labels(table, schema, ("?", *NO_LABEL))
    elif not schema.series and not schema.group and is_start.sum() > len(table.paths):
        raise DataError(
            f"{table.place(rows[is_start][1])}: the time starts again; give --id-column"
        )
    values = table.numbers(schema.values, schema.decimal)
    values, labels = (values[rows], labels[rows]) if is_moved else (values, labels)
    if schema.variable and times is not None:  # the rows of one moment become one
        is_first = is_start | _changes(times)
        spread = np.full((is_first.sum(), len(schema.features)), np.nan)
        spread[is_first.cumsum() - 1, kinds] = values[:, 0]
        values, labels = spread, np.maximum.reduceat(labels, is_first.nonzero()[0])
        rows, times, is_start = rows[is_first], times[is_first], is_start[is_first]
    (starts,) = is_start.nonzero()
    firsts = np.minimum.reduceat(rows, starts)
    for row in firsts[np.isnan(np.fmax.reduceat(values.ravel(), starts * values.shape[1]))][:1]:
        raise DataError(f"{table.place(row)} starts a series with no samples")

    def cut(column: Array | None) -> list[Any]:
        ends = pairwise([*starts.tolist(), None])
        return [None if column is None else column[start:end] for start, end in ends]

    ids, groups = (
        table.cells[name][firsts].str.strip_chars().to_list() if name else [""] * len(starts)
        for name in (schema.series, schema.group)
    )
    names = [
        own or (None if is_file_a_series else group) or None
        for own, group in zip(ids, groups, strict=True)
    ]
    files, lines = np.array(table.paths, object)[table.files[firsts]], table.lines[firsts].tolist()
    is_recording = form == "recording"
    owns = cut(labels) if is_recording else np.maximum.reduceat(labels, starts).tolist()
    places = cut(_within_file(table)[rows] if is_recording else None)
    series = list(map(Series, cut(values), files, names, lines, owns, groups, cut(times), places))
    features = tuple(schema.features) if schema.has_header else ()
    return Dataset(series, classes, features, replace(schema, form=form.replace(SAMPLES, "long")))


def read_rows(table: Table, schema: Schema, is_file_a_series: bool = False) -> Dataset:
    table = table.with_one_spelling(schema.group) if schema.group else table
    if schema.form == "wide":
        return _wide(table, schema)
    return _samples(table, schema, is_file_a_series)
