"""Interleaved timing, and the machine's own limits to compare it with."""

import ctypes
import math
import platform
import re
import statistics
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from operator import truediv
from pathlib import Path

import torch

Work = Callable[[], object]
SPIN_ROUNDS = 2_000_000
COPY_FLOATS = 64 * 2**20


def keep_freed_memory() -> None:
    """Stops glibc returning large blocks to the system, which spares every method its page faults.

    The peers allocate several times what we do, so this is the setting that favours them.
    """
    trim_threshold, mmap_max = -1, -4
    libc = ctypes.CDLL(None)
    libc.mallopt(trim_threshold, -1)
    libc.mallopt(mmap_max, 0)


def flush_subnormals(threads: int) -> None:
    """Gives every method what our kernels take for themselves. Call it before any other work:
    torch sets the mode of this thread alone, which threads that start later inherit."""
    torch.set_flush_denormal(True)
    torch.set_num_threads(threads)
    if (torch.full((2**20,), 1e-30) * 1e-10).view(torch.int32).any():
        raise RuntimeError("some of torch's threads still compute with subnormal numbers")


def _seconds(work: Work, repeats: int) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return (time.perf_counter() - start) / repeats


def medians(methods: Mapping[str, Work], rounds: int, turn: float = 0.03) -> dict[str, float]:
    """Seconds a call. Methods take turns, so that a noisy moment falls on all of them.

    A shared machine changes speed between rounds, so each time is the first method's median, scaled
    by the median ratio to it within a round. A turn repeats a short call for `turn` seconds. Calls
    of over a second get three turns at most.
    """
    warm = {name: min(_seconds(work, 1), _seconds(work, 1)) for name, work in methods.items()}
    samples: dict[str, list[float]] = {name: [] for name in methods}
    for done in range(rounds):
        for name, work in methods.items():
            if done < 3 or warm[name] < 1:
                samples[name].append(_seconds(work, math.ceil(turn / warm[name])))
    first = next(iter(samples.values()))
    return {
        name: statistics.median(first) * statistics.median(map(truediv, values, first))
        for name, values in samples.items()
    }


def peak_work() -> tuple[Work, int]:
    """Register-only float32 multiply-adds on each of torch's threads, and how many in all."""
    threads = torch.get_num_threads()

    def spin() -> int:
        with ThreadPoolExecutor(threads) as pool:
            return sum(pool.map(torch.ops.lagssm._spin, [SPIN_ROUNDS] * threads))

    return spin, spin()


def copy_work() -> tuple[Work, int]:
    """A copy far larger than the cache, and the bytes that it writes."""
    source, target = torch.ones(COPY_FLOATS), torch.ones(COPY_FLOATS)
    return lambda: target.copy_(source), target.nbytes


def processor() -> str:
    found = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return found[1] if found else platform.machine()
