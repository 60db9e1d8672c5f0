"""Refits the constants by which the plan picks an algorithm, to this machine's timings.

It times every algorithm on random calls, and fits the logarithms of the estimated costs to those of
the times. Calls that the fit did not see then judge the old constants and the new.
"""

import argparse
import random
import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import sweeps
import timing
import torch
from numpy.typing import NDArray
from scipy.optimize import least_squares

Array = NDArray[np.float64]
RATES = Path(__file__).parents[1] / "csrc/lagssm/cpu/rates.h"
FIELD = re.compile(r"(double (\w+) = )([\d'.]+)")
ALGORITHMS = ("recurrent", "chunked", "direct", "segmented", "partitioned")
MOST_VALUES = 2**18
PULL = 0.5
"""How strongly each constant is held to its old value, beside the error of one timing."""
_ops = torch.ops.lagssm


@dataclass(frozen=True)
class Timed:
    work: timing.Work
    seconds: dict[str, float]


def forced(algorithm: str, work: timing.Work) -> int:
    """Returns how many of the work's calls the algorithm served."""
    _ops._force_algorithm(algorithm)
    work()
    return _ops._force_algorithm(None)


def cost(algorithm: str, work: timing.Work, rates: Array) -> float:
    _ops._try_rates(rates.tolist())
    forced(algorithm, work)
    return _ops._try_rates(rates.tolist())


def time_a_call(chooser: random.Random, rates: Array) -> Timed:
    sizes = sweeps.Sizes(MOST_VALUES, 2, 1, 1)
    while sizes.batch * sizes.channels * sizes.length * max(sizes.states // 64, 1) > MOST_VALUES:
        names = ("batch", "channels", "length", "states")
        sizes = sweeps.Sizes(*(chooser.choice(sweeps.VALUES[name]) for name in names))
    work = sweeps.work_for(sizes, chooser.choice(list(sweeps.KINDS.values())))
    sweeps.module_for.cache_clear()
    passes = forced("chunked", work)
    able = [name for name in ALGORITHMS if forced(name, work) == passes]
    costs = {name: cost(name, work, rates) for name in able}
    rivals = [name for name in able if costs[name] < 5 * min(costs.values())]
    methods: dict[str, timing.Work] = {name: partial(forced, name, work) for name in rivals}
    return Timed(work, timing.medians(methods, rounds=5, turn=0.003))


def estimates(calls: list[Timed], rates: Array) -> list[Array]:
    return [np.array([cost(name, call.work, rates) for name in call.seconds]) for call in calls]


def fit(calls: list[Timed], old: Array) -> Array:
    """The last two unknowns are the seconds of an instruction, and a call's fixed cost."""
    seconds = np.array([each for call in calls for each in call.seconds.values()])
    sizes = np.cumsum([len(call.seconds) for call in calls])[:-1]

    def errors(logs: Array) -> Array:
        costs = np.concatenate(estimates(calls, old * np.exp(logs[:-2])))
        wrong = np.log((costs * 1e-10 * np.exp(logs[-2]) + 1e-5 * np.exp(logs[-1])) / seconds)
        # What all algorithms of a call get wrong alike changes no choice, so it counts for less.
        within = [part - 0.8 * part.mean() for part in np.split(wrong, sizes)]
        return np.concatenate([*within, PULL * logs[:-2]])

    logs = least_squares(errors, np.zeros(len(old) + 2), loss="soft_l1", f_scale=0.2, max_nfev=5).x
    return old * np.exp(logs[:-2])


def regrets(calls: list[Timed], rates: Array) -> Array:
    """For each call, the time of the algorithm that looks cheapest, over that of the fastest."""
    times = [list(call.seconds.values()) for call in calls]
    pairs = zip(times, estimates(calls, rates), strict=True)
    return np.array([own[costs.argmin()] / min(own) for own, costs in pairs])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=600, help="of which a third judge the fit")
    parser.add_argument(
        "--write", action="store_true", help="rewrite rates.h, if the fit is better"
    )
    flags = parser.parse_args()
    timing.flush_subnormals(threads=1)
    timing.keep_freed_memory()
    source, chooser = RATES.read_text(), random.Random(0)
    fields = {name: float(value.replace("'", "")) for _, name, value in FIELD.findall(source)}
    old = np.array(list(fields.values()))
    calls = [time_a_call(chooser, old) for _ in range(flags.calls)]
    unseen, seen = calls[: flags.calls // 3], calls[flags.calls // 3 :]
    new = np.array([float(f"{value:.3g}") for value in fit(seen, old)])
    for name, before, after in zip(fields, old, new, strict=True):
        print(f"{name:24} {before:8g} -> {after:g}")
    lost = {"old": regrets(unseen, old), "new": regrets(unseen, new)}
    for name, ratios in lost.items():
        print(
            f"{name}: {ratios.mean():.3f} of the best time on average, {ratios.max():.2f} at worst"
        )
    if flags.write and lost["new"].mean() < lost["old"].mean():
        values = iter(new)
        RATES.write_text(FIELD.sub(lambda field: f"{field[1]}{next(values):g}", source))
        print(f"wrote {RATES}; now run make format setup")


if __name__ == "__main__":
    main()
