"""Finds series that are overlapping windows of one recording, which a random split would leak."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..data.dataset import Array

LEAST_SHARED = 8  # samples
PROBES = 12


def _hops(windows: Sequence[Array]) -> set[int]:
    """The offsets at which some window starts inside one of a few others."""
    starts = {each[:LEAST_SHARED].tobytes() for each in windows}
    hops = set()
    for probe in windows[:: max(1, len(windows) // PROBES)]:
        for hop, part in enumerate(sliding_window_view(probe, LEAST_SHARED, 0)[:2000]):
            if hop and part.T.tobytes() in starts and len(np.unique(part)) > LEAST_SHARED // 2:
                hops.add(hop)
                break
    return hops


def chains_of(windows: Sequence[Array]) -> tuple[list[list[int]], int] | None:
    """The windows of each recording in order, and how many later ones a window overlaps."""
    length = len(windows[0])
    if length <= LEAST_SHARED or any(len(each) != length for each in windows):
        return None
    for hop in sorted(_hops(windows))[:3]:
        heads = {each[:-hop].tobytes(): at for at, each in enumerate(windows)}
        found = ((at, heads.pop(each[hop:].tobytes(), at)) for at, each in enumerate(windows))
        following = {at: other for at, other in found if other != at}
        if 2 * len(following) < len(windows):
            continue
        chains, linked = [], set(following.values())
        for first in sorted(range(len(windows)), key=linked.__contains__):
            if first not in linked or first in following:
                chains.append([first])
                while (
                    chains[-1][-1] in following
                    and (other := following.pop(chains[-1][-1])) != first
                ):
                    chains[-1].append(other)
        return chains, (length - 1) // hop
    return None
