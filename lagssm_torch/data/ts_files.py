"""Reads the .ts files of aeon and sktime, as tables with one value to a row."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from .cells import read_text
from .dataset import DataError, Dataset
from .rows import read_rows
from .schema import Hints, Schema
from .table import Table, joined
from .times import time_format


def _table(path: Path, hints: Hints) -> tuple[Table, dict[str, str]]:
    """And the header's tags."""
    text = read_text(path, hints).decode().replace("\r", "")
    head, *body = re.split(r"(?im)^@data[ \t]*$", text, maxsplit=1)
    tags = {tag.lower(): rest.strip() for tag, rest in re.findall(r"(?m)^@(\w+)(.*)", head)}
    rows = pl.DataFrame({"text": "".join(body).split("\n")}).with_row_index(
        "line", head.count("\n") + 1
    )
    rows = rows.with_columns(pl.col("text").str.strip_chars()).filter(
        pl.col("text").str.contains("^[^#%]")
    )
    if rows.is_empty():
        raise DataError(f"{path} has no series, expected some after a line with @data")
    has_labels = any(
        tags.get(tag, "").lower().startswith("true") for tag in ("classlabel", "targetlabel")
    )
    own, cell = pl.col("text"), pl.col("cell")
    for line in rows.filter(~own.str.contains(":"))["line"][: int(has_labels)]:
        raise DataError(f"{path}, line {line} has no colon and label at its end")
    rows = rows.with_row_index("series").with_columns(
        label=own.str.extract(r":([^:]*)$") if has_labels else pl.lit(""),
        text=own.str.replace(r":[^:]*$" if has_labels else ":$", ""),
    )
    is_timed = tags.get("timestamps", "").lower() == "true"
    parts = own.str.replace_all(r"\)\s*:", ")|").str.split("|") if is_timed else own.str.split(":")
    rows = (
        rows.with_columns(text=parts)
        .with_columns(feature=pl.int_ranges(own.list.len()))
        .explode("text", "feature")
    )
    cells = own.str.replace_all(r"\)\s*,", ")|").str.split("|") if is_timed else own.str.split(",")
    rows = (
        rows.with_columns(cell=cells)
        .with_columns(time=pl.int_ranges(cell.list.len()))
        .drop("text")
        .explode("cell", "time")
    )
    if is_timed:
        pair = r"^\s*\((.*),(.*)\)\s*$"
        rows = rows.with_columns(
            time=cell.str.extract(pair, 1).fill_null(cell), cell=cell.str.extract(pair, 2)
        )
    lines = rows["line"].to_numpy()
    return Table(
        rows.drop("line").rename({"cell": "value"}).cast(pl.String),
        True,
        [str(path)],
        0 * lines,
        lines,
    ), tags


def read_ts(paths: Sequence[Path], hints: Hints) -> Dataset:
    tables, all_tags = zip(*(_table(path, hints) for path in paths), strict=True)
    table, tags = joined(tables), {tag: value.lower() for tag, value in all_tags[0].items()}
    features = {str(at): ["value"] for at in range(table.cells["feature"].n_unique())}
    form = hints.time_format or time_format(table, ["time"], "point")
    data = read_rows(
        table,
        Schema("long", False, [], features, "label", "series", None, "feature", ["time"], form),
    )
    counts = table.cells.group_by(
        pl.Series("file", table.files), "series", maintain_order=True
    ).agg(pl.col("feature").n_unique())
    is_timed = tags.get("timestamps") == "true"
    # What the header declares also shows a file that was cut short.
    for each, count in zip(data.series, counts["feature"], strict=True):
        found = {"dimensions": (count, tags.get("dimensions", len(features)))}
        if tags.get("equallength") == "true" and not is_timed:
            found["serieslength"] = len(each.values), tags.get("serieslength", len(each.values))
        for tag, (own, declared) in found.items():
            if str(own) != str(declared):
                raise DataError(f"{each.place} has {own} for @{tag}, expected {declared}")
        listed, label = (
            tags.get("classlabel", "").split()[1:],
            data.classes[each.label] if each.label >= 0 else "",
        )
        if (
            listed
            and f" {label.lower()} " not in f" {' '.join(listed)} "
            and not label.lstrip("-").isdecimal()
        ):
            raise DataError(
                f"{each.place} has the label {label[:30]!r}, expected one of {listed}, as "
                "@classLabel lists"
            )
    series = data.series if is_timed else [each._replace(times=None) for each in data.series]
    return replace(data, series=series, schema=None)
