"""A job's options are dataclasses, which check Python's values and give the command its flags."""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

Reader = Callable[[Any], Any]
"""From a flag's text, or a value, to the checked value. Its ValueError says what was expected."""


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def option(default: Any, read: Reader, help: str, *, is_shown: bool = True) -> Any:
    return field(default=default, metadata={"read": read, "help": help, "is_shown": is_shown})


@dataclass(frozen=True)
class Options:
    def __post_init__(self) -> None:
        for each in fields(self):
            if (value := getattr(self, each.name)) is None and each.default is None:
                continue
            try:
                object.__setattr__(self, each.name, each.metadata["read"](value))
            except (TypeError, ValueError) as error:
                raise ValueError(f"{flag(each.name)}: {error}") from None

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> Self:
        return cls(**{each.name: given[each.name] for each in fields(cls) if each.name in given})


def refuse_unknown(given: Mapping[str, Any], *kinds: type[Options]) -> None:
    known = [each.name for kind in kinds for each in fields(kind)]
    for name in given.keys() - known:
        raise TypeError(f"got the option {name!r}, expected some of {', '.join(known)}")


def _number(kind: type, fits: Callable[[float], bool], expected: str) -> Reader:
    def read(value: Any) -> Any:
        try:
            number = operator.index(value) if kind is int and not isinstance(value, str) else value
            if fits(number := kind(number)):
                return number
        except (TypeError, ValueError):
            pass
        raise ValueError(f"expected {expected}, got {value!r}")

    return read


integer = _number(int, lambda number: abs(number) < 2**40, "a whole number")
whole_from_0 = _number(int, lambda number: number >= 0, "a whole number from 0 up")
whole_from_1 = _number(int, lambda number: number >= 1, "a whole number from 1 up")
whole_from_2 = _number(int, lambda number: number >= 2, "a whole number from 2 up")
positive = _number(float, lambda number: 0 < number < math.inf, "a positive number")
share = _number(float, lambda number: 0 <= number < 1, "a number from 0 to under 1")


def switch(value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"expected True or False, got {value!r}")
    return bool(value)


@dataclass(frozen=True)
class one_of:
    choices: tuple[Any, ...]

    def __init__(self, *choices: Any) -> None:
        object.__setattr__(self, "choices", choices)

    def __call__(self, value: Any) -> Any:
        for choice in self.choices:
            if str(choice) == str(value):
                return choice
        raise ValueError(f"expected one of {', '.join(map(str, self.choices))}, got {value!r}")


@dataclass(frozen=True)
class list_of:
    read: Reader
    count: int | None = None

    def __call__(self, values: Any) -> tuple[Any, ...]:
        values = (values,) if isinstance(values, str | int | Path) else tuple(values)
        if self.count not in (None, len(values)):
            raise ValueError(f"expected {self.count} values, got {values!r}")
        return tuple(map(self.read, values))


texts = list_of(str)
paths = list_of(Path)
