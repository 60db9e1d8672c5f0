"""Holds a table that is to be labelled to the schema of training. Nothing is inferred."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from .dataset import class_key
from .names import role_of, steps_by_feature
from .schema import Hints, Schema, brief
from .table import Table, loosely

_ADVICE = "For a table of another form, name its columns with flags, as in training"


def _by_name(table: Table, schema: Schema) -> tuple[Table, Schema]:
    table = table.renamed(schema.columns)
    names, known = table.cells.columns, set(schema.columns)
    if schema.shortest:  # so these rows may be longer or shorter
        steps = steps_by_feature([name for name in names if name not in known - {*schema.values}])
        if steps.keys() == schema.features.keys() and len(set(map(len, steps.values()))) == 1:
            schema = replace(schema, features={name: steps[name] for name in schema.features})
    needed = [
        *schema.values,
        *schema.time,
        schema.variable,
        schema.form == "long" and schema.series,
    ]
    if missing := [name for name in needed if name and name not in table.cells.schema]:
        raise table.error(f"lacks the columns {brief(missing)}; it has {brief(names)}. {_ADVICE}")
    known |= {*schema.values, "column 1"}
    if unknown := [name for name in names if name not in known and role_of(name) != "row"]:
        raise table.error(
            f"has the columns {brief(unknown)}, which training had not; give --ignore-columns"
        )
    return table, schema


def _by_width(table: Table, schema: Schema, classes: Collection[str]) -> tuple[Table, Schema]:
    """It has all the columns of training, or all but the label, or the values alone."""

    def are_labels(name: str) -> bool:
        return {*map(class_key, table.text(name).unique())} <= {*map(class_key, classes), "", "?"}

    if schema.shortest and len(schema.features) == 1 and not schema.ignored and not schema.series:
        is_last = schema.label == schema.columns[-1]
        aligned = table.with_last_cells_aligned() if is_last else table
        table, given, names = aligned, table, table.cells.columns
        if schema.label and are_labels(names[-1 if is_last else 0]):
            names = names[:-1] if is_last else names[1:]
        else:
            table = given
        if 2 * len(names) < schema.shortest:
            raise table.error(
                f"has {len(names)} steps, expected about {schema.shortest} or more. {_ADVICE}"
            )
        if len(table.cells) > 4 and (np.diff(loosely(table.cells[names[0]])) == 1).all():
            raise table.error(f"numbers its rows in {names[0]}; give --ignore-columns")
        return table, replace(schema, features={"": names}, group=None)
    values = set(schema.values)
    forms = [schema.columns, [name for name in schema.columns if name != schema.label]]
    forms += [[name for name in schema.columns if name in values]] * (schema.form == "wide")
    names = next((form for form in forms if len(form) == table.cells.width), [])
    if not names:
        widths = " or ".join(map(str, sorted({len(form) for form in forms})))
        raise table.error(
            f"has {table.cells.width} columns, expected {widths}, as in training. {_ADVICE}"
        )
    for at in [names.index(schema.label)] if classes and schema.label in names else []:
        if not are_labels(table.cells.columns[at]):
            raise table.error(
                f"has no labels of training in column {at + 1}, where that had them. "
                f"If it holds no values, give --ignore-columns {at + 1}"
            )
    return replace(
        table, cells=table.cells.rename(dict(zip(table.cells.columns, names, strict=True)))
    ), schema


def matched(
    table: Table, schema: Schema, hints: Hints, classes: Collection[str]
) -> tuple[Table, Schema]:
    """The table under the schema's names, and the schema without the parts that it lacks."""
    ignored = [
        name for hint in hints.ignore_columns for name in table.find("--ignore-columns", hint)
    ]
    table = replace(table, cells=table.cells.drop(ignored))
    if table.has_header and schema.has_header:
        table, schema = _by_name(table, schema)
        if (
            schema.form == "wide"
            and schema.label == table.cells.columns[-1]
            and table.cells[schema.label].has_nulls()
            and schema.shortest
        ):
            table = table.with_last_cells_aligned()
    else:
        table, schema = _by_width(table, schema, classes)
    series, group = (
        name if name in table.cells.columns else None for name in (schema.series, schema.group)
    )
    decimal = hints.decimal or table.decimal(schema.values, schema.decimal)
    form = hints.time_format or schema.time_format
    return table, replace(
        schema, label=None, series=series, group=group, decimal=decimal, time_format=form
    )
