"""What each column of a table is, and the flags that say so."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from .._options import Options, one_of, option, texts, whole_from_1

_COLUMN = "a name, a number from 1, or last"


@dataclass(frozen=True)
class Hints(Options):
    """How to read the files. What is not set is inferred, if only one reading fits."""

    label_column: str | None = option(None, str, f"of the labels: {_COLUMN}")
    id_column: str | None = option(None, str, "that names each series or recording")
    time_column: str | None = option(None, str, "of the time; for two, DATE,TIME")
    group_column: str | None = option(None, str, "of the person or device, to hold out whole ones")
    ignore_columns: Sequence[str] = option((), texts, "to leave out")
    feature_columns: Sequence[str] = option((), texts, "to take as values, leaving out the rest")
    form: str | None = option(
        None,
        one_of("wide", "long", "recording"),
        "a row is a series; a sample of one; or a sample with its own label",
    )
    header: str | None = option(
        None, one_of("yes", "no"), "whether the first row names the columns"
    )
    decimal: str | None = option(None, one_of("point", "comma"), "the mark in numbers")
    time_format: str | None = option(None, str, "such as %d/%m/%Y, or number")
    encoding: str | None = option(None, str, "of text that is not Unicode or Windows-1252")
    sheet: str | None = option(None, str, "of a workbook")
    layout: str | None = option(None, one_of("steps-first", "features-first"), "of a .npz file")
    channel: int | None = option(None, whole_from_1, "of sound; else they are averaged")

    @property
    def sets_roles(self) -> bool:
        roles = [each.name for each in fields(self) if each.name.endswith("_column")]
        return any(getattr(self, name) for name in (*roles, "feature_columns", "form"))


@dataclass(frozen=True)
class Schema:
    """Columns go by their names, which are "column 1" and so on where there is no header."""

    form: str
    has_header: bool
    columns: list[str]
    features: dict[str, list[str]]
    """Each feature's column, or in the wide form, those of its steps."""
    label: str | None = None
    series: str | None = None
    group: str | None = None
    variable: str | None = None
    """The column that says which feature a row's one value is of."""
    time: list[str] = field(default_factory=list)
    time_format: str = "number"
    decimal: str = "point"
    shortest: int = 0
    """The fewest steps, if the rows of a wide table end in different columns."""

    @property
    def values(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.features.values() for name in names))

    @property
    def ignored(self) -> list[str]:
        used = {self.label, self.series, self.group, self.variable, *self.time, *self.values}
        return [name for name in self.columns if name not in used]

    def __str__(self) -> str:
        rows = {"wide": "a series", "long": "a sample", "recording": "a labelled sample"}
        parts: dict[str, Any] = {"label": self.label, "series": self.series, "group": self.group}
        parts["time"] = self.time and f"{' + '.join(self.time)} ({self.time_format})"
        if self.form == "wide":
            parts["steps"] = brief([f"{own[0]} to {own[-1]}" for own in self.features.values()])
        else:
            parts["features"] = brief(list(self.features))
        parts["ignored"] = brief(self.ignored)
        said = "; ".join(f"{role}: {names}" for role, names in parts.items() if names)
        return f"each row is {rows[self.form]}; {said}"


def brief(names: Sequence[str], most: int = 12) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
