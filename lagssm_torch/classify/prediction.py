"""Labels new files, from what a run remembers of its training data."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._options import refuse_unknown
from ..checkpoint import write_whole
from ..data.dataset import Array, DataError, Dataset, Series
from ..data.files import read_new
from ..data.names import plain
from ..data.schema import Hints
from ..data.table import key
from ..data.times import CLOCK, NUMBER
from .recipe import Session
from .recordings import stretches
from .trained import Trained


class Prediction(NamedTuple):
    """For a series, or a row of a recording. A number comes as `label`, with no probability."""

    source: str
    label: str
    probability: float | None


class Segment(NamedTuple):
    """Rows with one label, from the first's time to the last's, or by their numbers from 0."""

    source: str
    label: str
    probability: float | None
    start: str
    end: str


def in_order_of(run: Trained, data: Dataset) -> Dataset:
    """With the run's features in its order, or an error."""
    file = data.series[0].file
    if run.features and data.features:
        # Runs with no schema hold their features' names without units.
        own, wanted = (
            list(map(key if run.schema else plain, each.features)) for each in (data, run)
        )
        if sorted(own) != sorted(wanted):
            raise DataError(
                f"{file} has the features {list(data.features)}, expected {list(run.features)}"
            )
        if own != wanted:
            order = [own.index(name) for name in wanted]
            data = replace(
                data, series=[each._replace(values=each.values[:, order]) for each in data.series]
            )
    if data.feature_count != run.feature_count:
        raise DataError(
            f"{file} has {data.feature_count} features a step, expected {run.feature_count}"
        )
    return data


def _checked(run: Trained, data: Dataset) -> list[Series]:
    series, schema = in_order_of(run, data).series, data.schema
    if data.is_sound and not run.sample_rate and (run.schema or run.labels_rows):
        raise DataError(f"{series[0].file} is sound, but the run was trained on tables")
    if (
        schema
        and schema.form == "wide"
        and run.length
        and (steps := max(map(len, schema.features.values()))) != run.length
    ):
        raise DataError(
            f"{series[0].file} has {steps} steps in a row, expected {run.length}, as in training. "
            "Give --label-column or --ignore-columns, or --form long"
        )
    if not run.labels_rows:
        return series
    rows = [np.arange(len(each.values)) if each.rows is None else each.rows for each in series]
    return [
        each._replace(rows=own, label=np.zeros(len(own), int))
        for each, own in zip(series, rows, strict=True)
    ]


def _moment(piece: Series, at: int, form: str) -> str:
    if piece.times is None or form == NUMBER:
        return repr((piece.rows if piece.times is None else piece.times)[at].item())  # type: ignore[index]
    moment = datetime.fromtimestamp(piece.times[at], UTC).replace(tzinfo=None)
    return str(moment.time() if form == CLOCK else moment)


def _of_data(run: Trained, data: Dataset, segments: bool) -> Iterator[Any]:
    def answers(outputs: Array) -> list[tuple[str, float | None]]:
        if run.recipe.regress:
            return [(f"{value:.9g}", None) for value in outputs[:, 0]]
        return list(
            zip([run.classes[at] for at in outputs.argmax(1)], outputs.max(1).tolist(), strict=True)
        )

    series = run.prepared(_checked(run, data))
    outputs, form = run.outputs(series), data.schema.time_format if data.schema else NUMBER
    if not run.labels_rows:
        yield from (
            Prediction(each.source, *own)
            for each, own in zip(series, answers(np.stack(outputs)), strict=True)
        )
    elif segments:
        for piece, own in zip(series, outputs, strict=True):
            runs = stretches(own.argmax(1))
            starts, sizes = np.flatnonzero(np.diff(runs, prepend=-1)), np.bincount(runs)
            means = np.add.reduceat(own, starts) / sizes[:, None]
            for start, size, answer in zip(starts.tolist(), sizes, answers(means), strict=True):
                yield Segment(
                    piece.source,
                    *answer,
                    _moment(piece, start, form),
                    _moment(piece, start + size - 1, form),
                )
    elif data.labels_rows:  # in the order of the file's own rows
        rows = np.concatenate([piece.rows for piece in series])
        found = answers(np.concatenate(outputs)[rows.argsort()])
        yield from (
            Prediction(f"{series[0].file}[{row}]", *own)
            for row, own in zip(np.sort(rows), found, strict=True)
        )
    else:
        for piece, own in zip(series, outputs, strict=True):
            yield from (
                Prediction(f"{piece.source}[{row}]", *answer)
                for row, answer in enumerate(answers(own))
            )


def _as_text(cell: object) -> object:
    """A spreadsheet would run a cell that starts as a formula does, unless a quote comes first."""
    is_formula = (
        isinstance(cell, str)
        and re.match(r"\s*[-=+@]|[\t\r]", cell)
        and not re.fullmatch(r"-[\d.]+(e[-+]\d+)?", cell)
    )
    return f"'{cell}" if is_formula else f"{cell:.4f}" if isinstance(cell, float) else cell


def _write_csv(found: Sequence[Any], path: Path) -> None:
    text = io.StringIO()
    csv.writer(text).writerows([found[0]._fields, *(map(_as_text, row) for row in found)])
    # Excel needs a byte order mark to see UTF-8, and some programs stumble on one.
    encoding = "ascii" if text.getvalue().isascii() else "utf-8-sig"
    write_whole(path, lambda file: file.write(text.getvalue().encode(encoding, "backslashreplace")))


def predictions(
    run: Trained,
    paths: Sequence[Path],
    out: str | Path | None = None,
    segments: bool = False,
    device: Any = "cpu",
    **given: Any,
) -> list[Any]:
    refuse_unknown(given, Hints)
    if not paths:
        raise ValueError("expected at least one file or folder to label")
    if segments and (not run.labels_rows or run.recipe.regress):
        raise ValueError("--segments is for a run that gives a class to each row of a recording")
    if out is not None:
        target = Path(out).resolve()
        inputs = [path.resolve() for path in (*paths, Path(run.data))]
        if target.suffix.lower() != ".csv" or not target.parent.is_dir():
            raise ValueError(f"--out must be a .csv file in a folder that exists, got {out}")
        if target.exists() and any(
            target.is_relative_to(path) or (path.exists() and target.samefile(path))
            for path in inputs
        ):
            raise ValueError(f"--out {out} would overwrite data; choose another file")
    if run.recipe.model == "network":
        run.model.to(Session(device=device).device)
    hints = Hints.among({"layout": run.hints.layout, "channel": run.hints.channel} | given)
    parts = (data for path in paths for data in read_new(path, hints, run.schema, run.classes))
    found = [each for data in parts for each in _of_data(run, data, segments)]
    if out is not None:
        _write_csv(found, Path(out))
    return found
