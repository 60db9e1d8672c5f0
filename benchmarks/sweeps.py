"""Looks for cliffs: calls that take much longer than a larger call of the same kind."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import torch
from measure import OURS, Result, Settings, inference, training
from timing import Work, medians

import lagssm_torch as lag

CLIFF = 1.5
RECHECKS = 3


@dataclass(frozen=True)
class Sizes:
    batch: int
    channels: int
    length: int
    states: int
    depth: int = 0
    """The blocks of a stack, or 0 for one layer."""


VALUES = {
    "length": [
        *(1, 2, 3, 4, 5, 8, 15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 128, 129, 255, 256, 257),
        *(511, 512, 1000, 1024, 1025, 2047, 2048, 2049, 4096),
    ],
    "batch": [1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 32],
    "channels": [1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 24, 31, 32, 33, 64, 127, 128],
    "states": [1, 2, 3, 4, 6, 8, 9, 10, 11, 12, 16, 17, 31, 32, 33, 48, 63, 64, 65, 128, 255, 256],
    "depth": [1, 2, 4, 8, 12, 16, 24],
}

# Each varies one size, which is given as 0, and holds the others.
SWEEPS = [
    ("length", Sizes(32, 128, 0, 64)),
    ("length", Sizes(1, 128, 0, 64)),
    ("length", Sizes(8, 32, 0, 4)),
    ("length", Sizes(1, 1, 0, 8)),
    ("length", Sizes(4, 32, 0, 256)),
    ("batch", Sizes(0, 32, 1024, 64)),
    ("batch", Sizes(0, 128, 4, 64)),
    ("batch", Sizes(0, 3, 4096, 4)),
    ("channels", Sizes(8, 0, 1024, 64)),
    ("channels", Sizes(1, 0, 8192, 64)),
    ("channels", Sizes(1, 0, 8192, 2)),
    ("states", Sizes(8, 32, 1024, 0)),
    ("states", Sizes(32, 128, 4, 0)),
    ("states", Sizes(1, 1, 65536, 0)),
    ("depth", Sizes(1, 128, 256, 64)),
    ("depth", Sizes(1, 128, 256, 256)),
]


@dataclass(frozen=True)
class Kind:
    work: Callable[..., Work]
    state_in: bool = False
    state_out: bool = True
    learn_dt: bool = False


KINDS = {
    "outputs": Kind(inference, state_out=False),
    "default": Kind(inference),
    "state in and out": Kind(inference, state_in=True),
    "training": Kind(training),
    "training with a state": Kind(training, state_in=True),
    "training learn_dt": Kind(training, learn_dt=True),
}


@cache
def module_for(channels: int, states: int, depth: int, learn_dt: bool) -> torch.nn.Module:
    basis = lag.bases.Legendre(states)
    if depth:
        return lag.LagSSMStack(channels, depth, basis=basis, learn_dt=learn_dt)
    return lag.LagSSMLayer(channels, basis=basis, learn_dt=learn_dt)


def work_for(sizes: Sizes, kind: Kind) -> Work:
    module = module_for(sizes.channels, sizes.states, sizes.depth, kind.learn_dt)
    u = torch.randn(sizes.batch, sizes.length, sizes.channels)
    with torch.no_grad():
        state = module(u[:, :1])[1] if kind.state_in else None
    given = {"states" if sizes.depth else "state": state}
    return kind.work(module, u, return_state=kind.state_out, **given)


def steepest(works: dict[int, Work], rounds: int) -> list[tuple[float, int, int]]:
    """The cliffs, or else the nearest thing to one: the ratio, the smaller size and the larger.

    Among so many pairs, noise alone makes some look steep. So those are timed again, in turns.
    """
    seconds = medians({str(size): work for size, work in works.items()}, RECHECKS, turn=0.002)
    worst: dict[int, tuple[float, int, int]] = {}
    for small, large in combinations(works, 2):
        pair = (seconds[str(small)] / seconds[str(large)], small, large)
        worst[small] = max(worst.get(small, pair), pair)
    suspects = sorted(worst.values(), reverse=True)
    timed_again = []
    for _, small, large in suspects[: max(1, sum(pair[0] > 1.3 for pair in suspects))]:
        again = medians({"small": works[small], "large": works[large]}, rounds, turn=0.01)
        timed_again.append((again["small"] / again["large"], small, large))
    return [pair for pair in timed_again if pair[0] > CLIFF] or [max(timed_again)]


def sweeps(settings: Settings) -> Iterator[Result]:
    """A row for each sweep, with the time a sample of its largest call that returns outputs."""
    for varied, held in SWEEPS if settings.device == "cpu" else []:
        found = []
        for name, kind in KINDS.items():
            works = {
                size: work_for(replace(held, **{varied: size}), kind) for size in VALUES[varied]
            }
            found += [(*pair, name) for pair in steepest(works, settings.rounds)]
        cliffs = [pair for pair in found if pair[0] > CLIFF]
        notes = [
            f"{name}, {varied} {small} takes {ratio:.2f}x {large}"
            for ratio, small, large, name in cliffs or [max(found)]
        ]
        largest = replace(held, **{varied: VALUES[varied][-1]})
        shape = (largest.batch, largest.channels, largest.length)
        seconds = medians({OURS: work_for(largest, KINDS["outputs"])}, settings.rounds)[OURS]
        yield Result(
            f"sweep of {varied}, N={largest.states}",
            shape,
            {OURS: 1e9 * seconds / (shape[0] * shape[1] * shape[2])},
            ("CLIFFS: " if cliffs else "no cliff; steepest: ") + "; ".join(notes),
        )
        module_for.cache_clear()


CASES = [sweeps]
