"""What every reader returns."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.typing import NDArray

from .schema import Schema

Array = NDArray[Any]
UNLABELLED = -1
NO_LABEL = ("NA", "N/A", "#N/A", "NaN", "nan")  # in a recording


class DataError(ValueError):
    """Names the file and the cause."""


class Series(NamedTuple):
    """One series, clip or recording."""

    values: Array  # (length, features), with NaN for missing ones
    file: str
    name: str | int | None = None  # within the file, unless it is all of it
    line: int = 0
    label: Any = UNLABELLED  # the number of its class; in a recording, an array with each row's
    group: str = ""
    times: Array | None = None
    rows: Array | None = None  # a recording's, counted from 0 in its file
    rate: int | None = None  # of sound
    is_held_out: bool = False  # by the user's own split

    @property
    def source(self) -> str:
        return self.file if self.name is None else f"{self.file}[{self.name}]"

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.line}" if self.line else self.source


@dataclass(frozen=True)
class Dataset:
    series: list[Series]
    classes: tuple[str, ...] = ()
    features: tuple[str, ...] = ()  # their names, if the files have any
    schema: Schema | None = None  # if they are tables

    @property
    def feature_count(self) -> int:
        return self.series[0].values.shape[1]

    @property
    def labels_rows(self) -> bool:
        return self.schema is not None and self.schema.form == "recording"

    @property
    def is_sound(self) -> bool:
        return self.series[0].rate is not None


def class_key(label: str) -> str:
    """What two spellings of one class share. 1, 1.0 and 1.0000e+00 are one, but not 7 and 007."""
    label = unicodedata.normalize("NFC", label)
    is_float = re.fullmatch(r"-?(0|[1-9]\d*)[.,]0+|-?\d\.\d+[eE][-+]\d{2,3}", label)
    number = float(label.replace(",", ".")) if is_float else 0.5
    return str(int(number)) if number.is_integer() else label


def numbered(
    labels: Sequence[str], blanks: Iterable[str] = ()
) -> tuple[tuple[str, ...], list[int]]:
    """The classes, in order of their numbers or their names, and the place of each label."""
    keys = {label: class_key(label) for label in set(labels) - {"", *blanks}}
    names: dict[str, str] = {}
    for label in sorted(keys, key=lambda label: (len(label), label)):
        is_exponent = "e" in label.lower()  # as np.savetxt writes whole numbers
        names.setdefault(keys[label], keys[label] if is_exponent else label)
    order = sorted(names)
    if all(re.fullmatch(r"-?\d{1,99}", key) for key in order):
        order.sort(key=int)
    places = {key: place for place, key in enumerate(order)}
    found = [places[keys[label]] if label in keys else UNLABELLED for label in labels]
    return tuple(names[key] for key in order), found
