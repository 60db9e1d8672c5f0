"""Infers the parts of a schema that no flag sets, where only one reading fits."""

import re
from collections.abc import Collection, Sequence
from functools import cache
from typing import Any

import numpy as np
import polars as pl

from .dataset import NO_LABEL, DataError, class_key
from .names import FEWEST_STEPS, are_times, plain, role_of, steps_by_feature
from .schema import Hints, Schema, brief
from .table import Table, loosely
from .times import time_format

SAMPLES = "samples"  # the form is long or recording, which the labels will show


class Inference:
    """Gives out the table's columns, role by role. What is left are the values."""

    def __init__(self, table: Table, hints: Hints, classes: Collection[str] | None) -> None:
        """With `classes`, the table is to be labelled, so it need have no labels of its own."""
        self.table, self.hints, self.classes = table, hints, classes
        self.free = dict.fromkeys(table.cells.columns)
        self.kind, self.distinct = cache(self._kind), cache(self._distinct)
        self.flagged = {
            role: self._take([n for hint in given if hint for n in table.find(flag, hint)])
            for role, flag, given in (
                ("ignored", "--ignore-columns", hints.ignore_columns),
                ("label", "--label-column", [hints.label_column]),
                ("series", "--id-column", [hints.id_column]),
                ("group", "--group-column", [hints.group_column]),
                ("time", "--time-column", [hints.time_column]),
                ("values", "--feature-columns", hints.feature_columns),
            )
        }
        self.usual = {name: role_of(name) for name in self.free if table.has_header}
        unnamed = [n for n in self.usual if re.fullmatch(r"column \d+", n) and self.is_key(n)]
        self._take(unnamed + self.named("row"))

    def _take(self, names: Sequence[str]) -> list[str]:
        for name in names:
            if self.free.pop(name, False) is False:
                raise self.table.error(f"has its column {name!r} in two flags, expected one")
        return list(names)

    def _kind(self, name: str) -> str:
        cells = self.table.cells[name].drop_nulls()
        cells = cells.gather_every(1 + len(cells) // 2000)
        numbers = loosely(cells)
        # "$1.50" and "12 kg" are values to be refused, and not words.
        is_word = np.isinf(numbers) & ~cells.str.contains(r"^\W*\d[\d.,]* ?\S{0,4}$").to_numpy()
        numbers = numbers[np.isfinite(numbers)]
        if is_word.sum() > len(numbers):
            return "text"
        return "whole" if len(numbers) and not (numbers % 1).any() else "real"

    def _distinct(self, name: str) -> int:
        return self.table.cells[name].n_unique()

    def is_key(self, name: str) -> bool:
        return self.distinct(name) == len(self.table.cells) or len(self.table.paths) > 1

    def named(self, role: str) -> list[str]:
        return [name for name, own in self.usual.items() if own == role and name in self.free]

    def one(self, role: str, flag: str, names: Sequence[str]) -> str | None:
        if len(names) > 1 and not self.flagged.get(role):
            choices = " or ".join(f"{flag} {name!r}" for name in names[:6])
            raise self.table.error(f"has several columns that could be the {role}; give {choices}")
        return next(iter(self.flagged.get(role) or self._take(names)), None)

    def _holds_classes(self, name: str) -> bool:
        if self.kind(name) == "real" or self.distinct(name) > 10_000:
            return False
        labels = set(map(class_key, self.table.text(name).unique())) - {"", "?", *NO_LABEL}
        if self.classes is not None:
            return bool(labels) and labels <= set(map(class_key, self.classes))
        return 1 < len(labels) <= 0.9 * len(self.table.cells)

    def label(self, others: Sequence[str], is_needed: bool) -> str | None:
        """By its name, or else the only one of `others` that holds classes."""
        found = self.named("label")
        found = [name for name in found if plain(name) == "label"] or found
        if not found and not self.flagged["label"]:
            found = [name for name in others if name in self.free and self._holds_classes(name)]
            if (
                not self.table.has_header
            ):  # words can be no sample, and the archives put labels first
                is_archive = re.search(r"_(TRAIN|TEST)\.[^/]*$", self.table.paths[0])
                words = [name for name in found if self.kind(name) == "text"]
                found = words or found[: 1 if is_archive else None]
            if not is_needed and self.classes is None:  # their folders label the files
                return None
            if not found and is_needed:
                raise self.table.error("has no column that looks like labels; give --label-column")
        return self.one("label", "--label-column", found)

    def _is_wide(self, steps: dict[str, list[str]], times: list[str], repeats: list[str]) -> bool:
        if self.hints.form or self.flagged["time"] or (self.flagged["series"] and repeats):
            return self.hints.form == "wide"
        longest = max(steps.values(), key=len, default=[])
        is_numbered, rows = len(longest) >= FEWEST_STEPS, len(self.table.cells)
        if repeats or times or len(self.table.paths) > 2:
            if not is_numbered or (not repeats and self.table.has_header and are_times(longest)):
                return is_numbered
        elif rows <= 100 or (is_numbered and not re.match(r"ch|sensor|e[emc]g", plain(longest[0]))):
            return True
        raise self.table.error(
            f"can be read in two ways, by its columns {brief(list(self.free), 5)}. If each row is "
            "a whole series, give --form wide. If each is one sample, give --form long, or "
            "--form recording if it has its own label"
        )

    def _row_numbers(self, names: Sequence[str]) -> list[str]:
        """The first or last of some unnamed columns, if it numbers the rows."""
        found = []
        for name, beside in ((names[0], names[1]), (names[-1], names[-2])) if names[1:] else ():
            if self.kind(name) != "whole" or len(self.table.cells) < 5 or not self.is_key(name):
                continue
            rises = np.diff(loosely(self.table.cells[name]))
            if (rises == 1).mean() > 0.9:
                found.append(name)
            elif (rises > 0).all() or (
                self.kind(beside) == "real" and self.distinct(name) > 0.9 * len(rises)
            ):
                raise self.table.error(
                    f"has whole numbers in {name}, which may number the rows. If so, give "
                    f"--ignore-columns {name.split()[1]}; if not, --feature-columns"
                )
        return found

    def _wide(self, steps: dict[str, list[str]], is_labelled: bool) -> dict[str, Any]:
        series = self.one("series", "--id-column", self.named("series")[:1])
        self._take(self.named("series") + self.named("time"))
        names, used = list(self.free), {name for own in steps.values() for name in own}
        is_numbered = self.table.has_header and 2 * len(used) > len(names) + len(
            self.flagged["values"]
        )
        if is_numbered or self.flagged["values"]:
            label = self.label([name for name in names if name not in used], is_labelled)
        else:
            edges = names if self.table.has_header else list(dict.fromkeys(names[:3] + names[-3:]))
            words = [name for name in edges if self.kind(name) == "text"]
            rest = [name for name in names if name not in words]
            numbering = [] if self.table.has_header else self._take(self._row_numbers(rest))
            rest = [name for name in rest if name not in numbering]
            label = self.label(list(dict.fromkeys(words + rest[:1] + rest[-1:])), is_labelled)
            steps = {"": [name for name in rest if name != label]}
        places = [at for at, name in enumerate(names) if name in used] if is_numbered else [0]
        strays = [
            n
            for n in names[places[0] : places[-1]]
            if n not in used and n != label and self.kind(n) != "text"
        ]
        if strays or len(set(map(len, steps.values()))) > 1:
            odd = strays or min(steps.values(), key=len)
            raise self.table.error(
                f"has the columns {brief(odd)}, which do not fit the other steps; rename them, or "
                "give --ignore-columns"
            )
        return {"form": "wide", "features": steps, "label": label, "series": series}

    def _refuse_false_features(
        self, names: Sequence[str], keys: list[pl.Series], has_time: bool
    ) -> None:
        top = self.table.cells.head(100_000)
        parts = top.select(names).group_by([each.head(len(top)) for each in keys]).n_unique()
        for name in names:
            values = loosely(top[name].head(2000))
            steps = np.diff(values[np.isfinite(values)])
            usual = np.median(steps) if len(steps) >= 20 else 0
            if usual > 0 and (np.isclose(steps, usual, rtol=0.2).mean() > 0.8 or (steps > 0).all()):
                cause, flag = "only rises", "--ignore-columns" if has_time else "--time-column"
            elif parts[name].max() == 1 and top[name].n_unique() > 1:
                cause, flag = "never changes within a series", "--ignore-columns or --group-column"
            else:
                continue
            raise self.table.error(
                f"has the column {name!r}, which {cause}. If it is no feature, name it in {flag}. "
                f"If it is one, give --feature-columns {brief(names).replace(', ', ',')}"
            )

    def _samples(self, repeats: list[str], group: str | None, is_labelled: bool) -> dict[str, Any]:
        series = self.one("series", "--id-column", repeats)
        self._take(self.named("series"))
        time = self.flagged["time"] or sorted(self.named("time"), key=plain)
        if not self.flagged["time"]:
            is_pair = list(map(plain, time)) == ["date", "time"] and self.kind(time[1]) != "real"
            time = (
                self._take(time)
                if is_pair
                else [n for n in [self.one("time", "--time-column", time)] if n]
            )
        self._take(self.named("time"))
        variable = self.one(
            "variable",
            "--ignore-columns",
            [
                n
                for n in self.named("variable")
                if time and (self.kind(n) == "text" or plain(n) == "dim_id")
            ],
        )
        label = self.label(list(self.free), is_labelled)
        names = self.flagged["values"] or [name for name in self.free if self.kind(name) != "text"]
        features = {name: [name] for name in names}
        if variable and len(names) != 1:
            raise self.table.error(
                f"has {variable!r} to name each row's feature, but the values {brief(names)}; "
                "give --feature-columns"
            )
        if variable:
            features = dict.fromkeys(sorted(self.table.text(variable).unique()), names)
        elif names and not self.flagged["values"]:
            keys = [self.table.cells[name].alias(f" {name}") for name in (series, group) if name]
            self._refuse_false_features(
                names, [*keys, pl.Series(" ", self.table.files)], bool(time)
            )
        form = self.hints.form or SAMPLES
        return {
            "form": form,
            "features": features,
            "label": label,
            "series": series,
            "time": time,
            "variable": variable,
        }

    def schema(self, is_labelled: bool) -> Schema:
        table, hints = self.table, self.hints
        group = self.one("group", "--group-column", self.named("group"))
        self._take(self.named("group"))
        unnamed = [name for name in self.free if not self.usual.get(name)]
        steps = steps_by_feature(self.flagged["values"] or unnamed)
        if self.flagged["values"] and sum(map(len, steps.values())) < len(self.flagged["values"]):
            steps = {"": self.flagged["values"]}
        ids = self.flagged["series"] or self.named("series")
        repeats = [name for name in ids if 2 * self.distinct(name) <= len(table.cells)]
        if self._is_wide(steps, self.named("time"), repeats):
            parts = self._wide(steps, is_labelled)
        else:
            parts = self._samples(repeats, group, is_labelled)
        features: dict[str, list[str]] = parts["features"]
        values = list(dict.fromkeys(name for own in features.values() for name in own))
        if not values:
            raise DataError(f"{table.place(0)} has no numbers")
        parts["decimal"] = decimal = hints.decimal or table.decimal(values, None)
        if time := parts.get("time"):
            parts["time_format"] = hints.time_format or time_format(table, time, decimal)
        return Schema(
            has_header=table.has_header, columns=table.cells.columns, group=group, **parts
        )
