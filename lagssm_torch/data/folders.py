"""What a folder holds, and what its subfolders' names say of classes and of a split."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from .dataset import DataError

# How people name the folders of a split. The first two that a folder has are used.
SPLITS = {
    "train": "train(ing)?",
    "validation": "val(id(ation)?)?|dev",
    "test": "test(ing)?|eval(uation)?",
}


class Member(NamedTuple):
    path: Path
    label: str = ""
    is_held_out: bool = False


def files_in(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """At any depth, and through links, except those back to a folder `above`."""
    if folder.resolve() in above:
        return
    for path in sorted(folder.iterdir()):
        if re.match(r"(?i)\.|~\$|__MACOSX|(readme|licen[cs]e)\b", path.name):
            continue
        if path.is_dir():
            yield from files_in(path, (*above, folder.resolve()))
        elif not path.exists():
            raise DataError(f"{path} is a link to {path.readlink()}, which is missing")
        else:
            yield path


def _split_named(name: str) -> str | None:
    named = (
        split
        for split, form in SPLITS.items()
        if re.fullmatch(f"(?i)({form})([-_ ]?(set|data))?", name)
    )
    return next(named, None)


def _split_level(places: Sequence[tuple[str, ...]]) -> int | None:
    """0 for SPLIT/CLASS and 1 for CLASS/SPLIT. A lone "train" among others is a vehicle."""
    for level in (0, 1):
        found = {_split_named(place[level]) if len(place) > level else None for place in places}
        if len(found - {None}) > 1 or found == {"train"}:
            return level
    return None


def members(folder: Path, paths: Sequence[Path]) -> list[Member]:
    """The files to train on, and then those to hold out. Outside a class, a label is ""."""
    places = [path.relative_to(folder).parts[:-1] for path in paths]
    if (level := _split_level(places)) is None:
        return [Member(path, "".join(place[:1])) for path, place in zip(paths, places, strict=True)]
    parts: dict[str, list[Member]] = {split: [] for split in SPLITS}
    for path, place in zip(paths, places, strict=True):
        if len(place) <= level or not (split := _split_named(place[level])):
            raise DataError(
                f"{folder} is split into training and test folders, but {path} is not in "
                f"{('SPLIT/CLASS', 'CLASS/SPLIT')[level]}, with a SPLIT among {list(SPLITS)}"
            )
        parts[split].append(Member(path, "".join(place[1 - level :][:1]), split != "train"))
    if not parts["train"]:
        raise DataError(f"{folder} has validation and test folders, but none named train")
    return parts["train"] + (parts["validation"] or parts["test"])


def with_test_file(path: Path) -> list[Member]:
    """NAME_TRAIN brings the NAME_TEST beside it."""
    for training, test in (("_TRAIN.", "_TEST."), ("_train.", "_test."), ("_Train.", "_Test.")):
        if (
            training in path.name
            and (other := path.with_name(path.name.replace(training, test))).exists()
        ):
            return [Member(path), Member(other, is_held_out=True)]
    return [Member(path)]
