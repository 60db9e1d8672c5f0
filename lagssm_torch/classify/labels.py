"""Refuses labels that are more likely a slip than a class."""

import re
from pathlib import Path

import numpy as np

from ..data.dataset import UNLABELLED, Array, DataError, Dataset


def as_numbers(data: Dataset) -> Array:
    """The value of each class's name."""
    has_commas = data.schema is not None and data.schema.decimal == "comma"
    values = []
    for name in data.classes:
        try:
            values.append(float(name.replace(",", ".") if has_commas else name))
        except ValueError:
            values.append(np.nan)
    return np.array(values)


def _place(data: Dataset, label: int) -> str:
    return next(each.place for each in data.series if np.any(each.label == label))


def check_labels(path: Path | str, data: Dataset, regresses: bool) -> None:
    labels = np.concatenate(
        [np.atleast_1d(each.label) for each in data.series if not each.is_held_out]
    )
    if not data.labels_rows and any(each.label == UNLABELLED for each in data.series):
        raise DataError(f"{_place(data, UNLABELLED)} has no label")
    numbers = as_numbers(data)
    if regresses:
        for label in np.flatnonzero(~np.isfinite(numbers))[:1]:
            raise DataError(
                f"{_place(data, label)} has the label {data.classes[label]!r}, expected a number "
                "for --regress"
            )
        return
    counts = np.bincount(labels[labels != UNLABELLED], minlength=len(data.classes))
    has_own_split = any(each.is_held_out for each in data.series)
    are_many = len(counts) > max(20, counts.sum() / 2) and not has_own_split
    if are_many or (len(counts) > 20 and (numbers % 1 > 0).mean() > 0.5):
        raise DataError(
            f"{path} has {len(counts)} classes for {counts.sum()} labels. If those are numbers to "
            "predict, give --regress. If they are names, give --label-column"
        )
    if len(counts) < 2:
        raise DataError(f"{path} needs two classes or more, got {list(data.classes)}")
    usual: dict[str, int] = {}
    for label in (-counts).argsort(kind="stable").tolist():
        name, alike = data.classes[label], usual.setdefault(data.classes[label].casefold(), label)
        if counts[label] == 0:
            raise DataError(
                f"{_place(data, label)} is held out with the label {name!r}, which training lacks"
            )
        if 4 * counts[label] <= counts[alike] or (counts[label] == 1 and alike != label):
            raise DataError(
                f"{_place(data, label)} has the label {name!r}, but others have "
                f"{data.classes[alike]!r}"
            )
        if counts[label] == 1 and re.fullmatch("(?i)(grand |sub)?total|sum", name):
            raise DataError(
                f"{_place(data, label)} is a row of totals, expected a series; delete it"
            )
