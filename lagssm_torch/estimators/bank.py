"""A bank of fixed memories with random readouts, and the features that it gives series.

The scheme is ROCKET's (Dempster, Petitjean and Webb, 2020), with memories for kernels.
docs/series.md explains each choice.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ..memory import Memory
from .series import FARTHEST, Series, refuse_far_values

Array = NDArray[Any]

STATISTICS = ("share", "height", "longest_stay", "visits", "wins")
READOUTS = 32
READOUTS_OF_THE_MEAN = 8  # the others are blind to a constant, which would drown out shapes
SHORTEST_SPAN = 4
LONGEST_WARM_UP = 0.8  # of a series, so that some of it is always pooled
# On a flat stretch of a series, outputs differ from their levels and from each other by rounding
# alone. They must clear this much to count.
ROUNDING = 1e-5
# A batch has at most so many series, and so many values unless one series has more.
BATCH_SERIES, BATCH_VALUES = 32, 2**20


class Bank(NamedTuple):
    center: Array  # (features,)
    scale: Array  # (2 features,): of the series, and then of its differences
    mix: Array  # this and the next four as lagssm::pooled takes them
    A: Array
    B: Array
    C: Array
    levels: Array
    warm_ups: Array  # (memories,): the samples that each lets pass before it pools


def _batches(rows: Sequence[Series]) -> Iterator[list[int]]:
    """The series in order of length, so that little is padded."""
    batch: list[int] = []
    for index in sorted(range(len(rows)), key=lambda index: len(rows[index])):
        if len(batch) == BATCH_SERIES or (batch and len(batch) * rows[index].size > BATCH_VALUES):
            yield batch
            batch = []
        batch.append(index)
    yield batch


def _inputs(rows: Sequence[Series], center: Array, scale: Array) -> tuple[torch.Tensor, Array]:
    """A padded batch, standardized and with its differences as more features, and its lengths."""
    lengths = np.array([len(series) for series in rows])
    values = np.zeros((len(rows), len(center), lengths.max()))  # NumPy is slow on a short last axis
    for padded, series in zip(values, rows, strict=True):
        padded[:, : len(series)] = series.T - center[:, None]
    values[np.isnan(values)] = 0  # a feature that a series lacks altogether takes its mean
    both = np.concatenate([values, np.diff(values, prepend=values[..., :1])], 1)
    return torch.from_numpy(both / scale[:, None]).float().mT.contiguous(), lengths


def _center_and_scale(rows: Sequence[Series]) -> tuple[Array, Array]:
    def mean_of(parts: Iterable[Array]) -> Array:
        total, count = np.zeros((2, rows[0].shape[1]))
        for part in parts:
            is_present = ~np.isnan(part)
            total += part.sum(0, where=is_present)
            count += is_present.sum(0)
        return np.asarray(total / np.maximum(count, 1))

    def joined(change: Callable[[Array], Array]) -> Iterator[Array]:
        for batch in _batches(rows):
            yield np.concatenate([change(rows[index]) for index in batch], dtype=np.float64)

    with np.errstate(over="ignore", invalid="ignore"):
        center = mean_of(joined(lambda series: series))
        spread = mean_of((part - center) ** 2 for part in joined(lambda series: series))
        change = mean_of(part**2 for part in joined(lambda series: series[1:] - series[:-1]))
    scale = np.sqrt(np.concatenate([spread, change]))
    if not np.isfinite(scale).all():
        raise ValueError("X has values too large to square, expected ones under 1e150")
    # A feature that never varied, but for rounding, has no unit to judge later values by.
    return center, np.where(scale <= 1e-12 * np.abs(np.tile(center, 2)), np.inf, scale)


def _random_mixes(count: int, features: int, random: np.random.RandomState) -> Array:
    """Each row weighs a few of the features: most often one or two, and at most nine."""
    chosen = (2 ** random.uniform(0, np.log2(min(features, 9) + 1), (count, 1))).astype(int)
    ranks = random.random_sample((count, features)).argsort(1)
    weights = random.normal(size=(count, features)) * (ranks < chosen)
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)


def _random_readouts(A: Array, B: Array, sizes: Array, random: np.random.RandomState) -> Array:
    size = B.shape[1]
    C = random.normal(size=(READOUTS, *B.shape)) * (np.arange(size) < sizes[:, None])
    settled = np.linalg.solve(np.eye(size) - A, B[..., None])[..., 0]  # after a constant input
    settled /= np.linalg.norm(settled, axis=1, keepdims=True)
    blind = C[READOUTS_OF_THE_MEAN:]
    blind -= (blind * settled).sum(2, keepdims=True) * settled
    return C / np.linalg.norm(C, axis=2, keepdims=True)


def _matrices(kinds: Sequence[Memory], choices: Array, spans: Array) -> tuple[Array, Array]:
    """A and B of each memory, padded with zeros. 95% of its measure lies within its span."""
    size = max(kind.size for kind in kinds)
    reaches = [kind.warp.age(torch.tensor([0.05])).item() for kind in kinds]
    A, B = np.zeros((len(spans), size, size)), np.zeros((len(spans), size))
    for memory, (choice, span) in enumerate(zip(choices, spans, strict=True)):
        own = slice(kinds[choice].size)
        a, b = kinds[choice].discretize(reaches[choice] / span)
        A[memory, own, own], B[memory, own] = a.numpy(), b.numpy()
    return A, B


def _starts(warm_ups: Array, lengths: Array) -> Array:
    return np.minimum(warm_ups, (LONGEST_WARM_UP * lengths[:, None]).astype(np.int64))


def _draw_levels(bank: Bank, rows: Sequence[Series], random: np.random.RandomState) -> None:
    """Sets each readout's level to its own output at a random moment of a training series."""
    drawn = np.resize(random.permutation(len(rows)), READOUTS).tolist()
    u, lengths = _inputs([rows[index] for index in drawn], bank.center, bank.scale)
    starts = _starts(bank.warm_ups, lengths)
    for first in range(0, len(bank.A), 8):  # a few at a time, to bound the memory
        own = slice(first, first + 8)
        ends = torch.from_numpy(1 + random.randint(starts[:, own].max(1), lengths))
        mix, A, B = map(torch.from_numpy, (bank.mix[:, own], bank.A[own], bank.B[own]))
        states = torch.ops.lagssm.encode(u @ mix, A, B, None, ends)
        bank.levels[:, own] = (bank.C[:, own] * states.numpy()).sum(2) + ROUNDING


def draw_bank(
    rows: Sequence[Series], kinds: Sequence[Memory], count: int, random: np.random.RandomState
) -> Bank:
    """`count` memories, which take turns in what they are fed, in warming up, and in kind."""
    # Those that warm up go last and together, so that the kernel can skip their first samples.
    turns = np.argsort(np.arange(count) // 2 % 2, kind="stable")
    sees_differences, warms_up, choices = turns % 2, turns // 2 % 2, turns // 4 % len(kinds)
    longest = max(SHORTEST_SPAN, float(np.median([len(series) for series in rows])))
    spans = np.geomspace(SHORTEST_SPAN, longest, count)[turns]
    A, B = _matrices(kinds, choices, spans)
    C = _random_readouts(A, B, np.array([kind.size for kind in kinds])[choices], random)
    weights = _random_mixes(count, rows[0].shape[1], random).T
    bank = Bank(
        *_center_and_scale(rows),
        mix=np.vstack([weights * (1 - sees_differences), weights * sees_differences], dtype="f"),
        A=A,
        B=B,
        C=C.astype(np.float32),
        levels=np.zeros((READOUTS, count), np.float32),
        warm_ups=(warms_up * spans).astype(np.int64),
    )
    _draw_levels(bank, rows, random)
    return bank


def feature_batches(bank: Bank, rows: Sequence[Series]) -> Iterator[tuple[list[int], Array]]:
    """The indices of a few series at a time, and their features."""
    weights = [torch.tensor(part) for part in (bank.mix, bank.A, bank.B, bank.C, bank.levels)]
    for batch in _batches(rows):
        with np.errstate(over="ignore"):
            u, lengths = _inputs([rows[index] for index in batch], bank.center, bank.scale)
        count = len(bank.center)
        for place in (u[..., :count].abs().amax((1, 2)) > FARTHEST).nonzero()[:, 0].tolist():
            refuse_far_values(batch[place], rows[batch[place]], bank.center, bank.scale[:count])
        starts, ends = map(torch.from_numpy, (_starts(bank.warm_ups, lengths), lengths))
        statistics = torch.ops.lagssm.pooled(u, *weights, starts, ends, ROUNDING)
        statistics[:, STATISTICS.index("wins")].sqrt_()  # or rare winners would be outliers
        yield batch, statistics.flatten(1).numpy()
