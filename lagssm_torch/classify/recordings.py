"""Recordings with a label on each row: their pieces, their windows, and crops to train on."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.dataset import UNLABELLED, Array, DataError, Series
from .batches import Examples

LONGEST_GAP = 10  # usual spacings, after which a recording starts afresh
MOST_UNLIKE_SPACING = 4


def spacing_of(series: Sequence[Series]) -> float | None:
    gaps = [
        np.diff(each.times) for each in series if each.times is not None and len(each.times) > 1
    ]
    return float(np.median(np.concatenate(gaps))) if gaps else None


def part_of(recording: Series, rows: slice) -> Series:
    own = {name: getattr(recording, name) for name in ("values", "label", "times", "rows")}
    cut: dict[str, Any] = {name: x[rows] for name, x in own.items() if isinstance(x, np.ndarray)}
    return recording._replace(**cut)


def cut_at(recording: Series, starts: Array) -> list[Series]:
    return [part_of(recording, slice(*ends)) for ends in pairwise([0, *starts.tolist(), None])]


def without_gaps(recordings: Sequence[Series], spacing: float | None) -> list[Series]:
    """Cut at each gap in time."""
    pieces = []
    for each in recordings:
        if spacing is None or each.times is None:
            pieces.append(each)
            continue
        own = spacing_of([each]) or spacing
        if (
            len(each.times) > 20
            and not 1 / MOST_UNLIKE_SPACING <= own / spacing <= MOST_UNLIKE_SPACING
        ):
            raise DataError(
                f"{each.source} has its rows {own:g} apart, expected about {spacing:g}, as is "
                "usual in training. Is its time in another unit?"
            )
        pieces += cut_at(each, 1 + np.flatnonzero(np.diff(each.times) > LONGEST_GAP * spacing))
    return pieces


def is_even(piece: Series, spacing: float | None) -> bool:
    return (
        piece.times is None or spacing is None or np.allclose(np.diff(piece.times), spacing, 0.1, 0)
    )


def with_steps(piece: Series, spacing: float | None, center: Array) -> Tensor:
    """(length, features + 1). A missing value is the one before, since the next is unknown."""
    values = np.vstack([center, piece.values])
    latest = np.maximum.accumulate(np.arange(len(values))[:, None] * ~np.isnan(values))
    steps = np.ones(len(piece.values))
    if piece.times is not None and spacing and not is_even(piece, spacing):
        steps[1:] = np.diff(piece.times) / spacing
    return torch.tensor(
        np.column_stack([np.take_along_axis(values, latest, 0)[1:], steps]), dtype=torch.float32
    )


def stretches(labels: Array) -> Array:
    """Numbers the runs of equal labels, from 0."""
    return np.cumsum(np.diff(labels, prepend=labels[:1]) != 0)


def crop_for(pieces: Sequence[Series]) -> int:
    """The rows in a crop, and so about the longest memory: a few usual stretches of one label."""
    labelled = [stretches(each.label)[each.label != UNLABELLED] for each in pieces]
    usual = sum(map(len, labelled)) / max(1, sum(len(np.unique(each)) for each in labelled))
    return int(np.clip(min(4 * usual, max(map(len, (each.label for each in pieces)))), 64, 4096))


def windows(piece: Series, size: int, hop: int) -> Iterator[tuple[int, Series]]:
    """Each with its last row, whose label it takes. A short piece is one short window."""
    for end in range(min(size, len(piece.values)), len(piece.values) + 1, hop):
        window = part_of(piece, slice(max(end - size, 0), end))
        if not np.isnan(window.values).all():
            yield end - 1, window._replace(label=int(window.label[-1]))


class Crops:
    """Random parts of recordings. None crosses a piece's end, and each starts with a warm-up."""

    def __init__(
        self, waves: Sequence[Tensor], labels: Sequence[Array], augment: float, size: int
    ) -> None:
        self.values, self.labels = (
            torch.cat(list(waves)),
            torch.tensor(np.concatenate(labels)).long(),
        )
        self.ends = torch.tensor([0] + [len(wave) for wave in waves]).cumsum(0)
        self.anchors = (self.labels != UNLABELLED).nonzero()[:, 0]
        self.augment, self.size = augment, size

    def __len__(self) -> int:
        return -(-len(self.anchors) // self.size)

    def __getitem__(self, rows: Tensor) -> Examples:
        anchors = self.anchors[torch.randint(len(self.anchors), (len(rows), 1))]
        piece, warm_up = torch.searchsorted(self.ends, anchors, right=True), self.size // 4
        first, end = self.ends[piece - 1], self.ends[piece]
        pace = (0.4 * self.augment * (2 * torch.rand(len(rows), 1) - 1)).exp()
        lead = (pace * torch.randint(warm_up, self.size, (len(rows), 1))).long()
        start = (anchors - lead).maximum(first)
        places = start + (pace * torch.arange(self.size)).long()
        is_scored = (places < end) & ((torch.arange(self.size) >= warm_up) | (start == first))
        places = places.minimum(end - 1)
        return Examples(self.values[places], self.labels[places].where(is_scored, UNLABELLED))
