"""Holds out what a new user of the model would bring: other people, recordings or times."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch

from ..data.dataset import UNLABELLED, Array, DataError, Dataset, Series
from ..data.schema import brief
from .overlaps import chains_of
from .recordings import cut_at

PARTS = 5  # of which one is held out, unless all are in turn


class Split(NamedTuple):
    training: list[Series]
    held_out: list[Series]
    how: str


def _shuffled(series: Sequence[Series], generator: torch.Generator | None = None) -> list[Series]:
    generator = generator or torch.Generator().manual_seed(0)
    return [series[at] for at in torch.randperm(len(series), generator=generator).tolist()]


def _split(series: Sequence[Series], is_held: Array, how: str) -> Split:
    return Split(list(compress(series, ~is_held)), list(compress(series, is_held)), how)


def _ranks(labels: Array) -> tuple[Array, Array]:
    """Each one's place among those of its class, and that class's size."""
    _, own, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    return own.argsort(kind="stable").argsort() - (sizes.cumsum() - sizes)[own], sizes[own]


def at_random(series: Sequence[Series], folds: int | None, has_classes: bool = True) -> list[Split]:
    """A part of each class, the same for every seed."""
    series = _shuffled(series)
    labels = np.array([each.label for each in series]) * has_classes
    ranks, sizes = _ranks(labels)
    if folds:
        turns = labels.argsort(kind="stable").argsort() % folds
        return [_split(series, turns == fold, "at random") for fold in range(folds)]
    return [_split(series, ranks < (sizes + 3) // PARTS, "at random")]


def _by_unit(
    series: Sequence[Series], units: Sequence[str], what: str, folds: int | None, has_classes: bool
) -> list[Split]:
    from sklearn.model_selection import StratifiedGroupKFold

    names, numbers = np.unique(units, return_inverse=True)
    if folds and folds > len(names):
        raise DataError(f"--folds is {folds}, expected at most the number of {what}s, {len(names)}")
    parts = folds or min(PARTS, len(names))
    labels = [
        np.atleast_1d(each.label)[:: 1 + np.size(each.label) // 500] * has_classes
        for each in series
    ]
    owners = np.repeat(np.arange(len(series)), list(map(len, labels)))
    # Repeated, so that scikit-learn takes a class with fewer members than there are parts.
    owners, all_labels = np.repeat(owners, parts), np.repeat(np.concatenate(labels), parts)
    splitter = StratifiedGroupKFold(parts, shuffle=True, random_state=0)
    splits = []
    for _, held in splitter.split(all_labels, all_labels, numbers[owners]):
        chosen = np.unique(numbers[owners[held]])
        how = (
            f"by {what}"
            if folds or what != "group"
            else f"by {what}: {brief(names[chosen].tolist())}"
        )
        splits.append(_split(series, np.isin(numbers, chosen), how))
    return [each for each in splits if each.held_out][: folds or 1]


def _turns_in_time(labels: Array, parts: int, has_classes: bool) -> Array:
    """Equal spans of time, the last first. If one would lack a class, each is cut on its own."""
    (places,) = np.nonzero(labels != UNLABELLED)
    own = labels[places] * has_classes
    turns = np.arange(len(own)) * parts // len(own)
    if any(
        len(np.unique(own[part])) < len(np.unique(own))
        for part in (turns == parts - 1, turns < parts - 1)
    ):
        ranks, sizes = _ranks(own)
        turns = (ranks * parts + parts // 2) // sizes
    return (
        parts - 1 - turns[np.searchsorted(places, np.arange(len(labels))).clip(max=len(places) - 1)]
    )


def _recordings_by_time(
    series: Sequence[Series], folds: int | None, has_classes: bool
) -> list[Split]:
    splits = [Split([], [], "by time") for _ in range(folds or 1)]
    for recording in series:
        turns = _turns_in_time(recording.label, folds or PARTS, has_classes)
        for fold, split in enumerate(splits):
            starts = 1 + np.flatnonzero(np.diff(turns == fold))
            for start, piece in zip([0, *starts], cut_at(recording, starts), strict=True):
                (split.held_out if turns[start] == fold else split.training).append(piece)
    return splits


def _windows_by_time(
    series: Sequence[Series],
    chains: list[list[int]],
    reach: int,
    folds: int | None,
    has_classes: bool,
) -> list[Split]:
    """Windows that share a sample with a held-out one are not trained on."""
    ordered = [series[at] for chain in chains for at in chain]
    turns = _turns_in_time(np.array([each.label for each in ordered]), folds or PARTS, has_classes)
    owners = np.repeat(np.arange(len(chains)), list(map(len, chains)))
    places = np.arange(len(ordered)) + reach * owners
    splits = []
    for fold in range(folds or 1):
        near = (places[turns == fold, None] + np.arange(-reach, reach + 1)).ravel()
        kept = np.flatnonzero((turns == fold) | ~np.isin(places, near))
        splits.append(
            _split(
                [ordered[at] for at in kept],
                turns[kept] == fold,
                "by time, since the series overlap",
            )
        )
    return splits


def splits_of(data: Dataset, folds: int | None = None, has_classes: bool = True) -> list[Split]:
    """One split, or one for each fold. Folds leave out the part that the user holds out."""
    series = [each for each in data.series if not each.is_held_out]
    if len(series) < len(data.series) and not folds:
        order = torch.Generator().manual_seed(0)  # so that --limit takes some of every class
        held = [each for each in data.series if each.is_held_out]
        return [Split(_shuffled(series, order), _shuffled(held, order), "as the files are split")]
    series = [each for each in series if np.any(each.label != UNLABELLED)]
    if len({each.group for each in series}) > 1:
        series = _shuffled(series)
        splits = _by_unit(series, [each.group for each in series], "group", folds, has_classes)
    elif (
        data.labels_rows
        and len(sources := {each.source for each in series}) >= min(folds or 3, 3)
        and len(sources) >= (folds or 0)
    ):
        splits = _by_unit(series, [each.source for each in series], "recording", folds, has_classes)
    elif data.labels_rows:
        splits = _recordings_by_time(series, folds, has_classes)
    elif not data.is_sound and (found := chains_of([each.values for each in series])):
        splits = _windows_by_time(series, *found, folds, has_classes)
    else:
        splits = at_random(series, folds, has_classes)
    if not all(split.training and split.held_out for split in splits):
        raise DataError(f"{series[0].file} has too few series to hold some out {splits[0].how}")
    return splits
