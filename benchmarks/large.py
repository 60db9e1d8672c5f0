"""Times the reading of large tables beside pandas, and the estimator on many series.

Each measure has a process of its own, so that its peak memory is its own.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lagssm_torch.data.files import read_labelled
from lagssm_torch.data.schema import Hints
from lagssm_torch.estimators import LagClassifier


def write_table(path: Path, form: str, megabytes: int) -> None:
    random, count = np.random.default_rng(0), megabytes * (270 if form == "wide" else 25_500)
    if form == "wide":
        table = pd.DataFrame(random.normal(size=(count, 500))).add_prefix("t")
        series = np.arange(count)
    else:
        series, steps = np.divmod(np.arange(count), 100)
        values = dict(zip("xyz", random.normal(size=(3, count)), strict=True))
        table = pd.DataFrame({"id": series, "time": steps / 50} | values)
    labels = np.array(["walk", "sit"])[series % 2]
    table.round(4).assign(label=labels).to_csv(path, index=False)


def fit(count: int) -> None:
    random, labels = np.random.default_rng(0), np.arange(count) % 5
    phases = np.outer(0.3 + 0.02 * labels, np.arange(128)) + random.uniform(0, 7, (count, 1))
    LagClassifier(random_state=0).fit(np.sin(phases) + random.normal(size=phases.shape), labels)


def _timed(work: Callable[..., Any], *arguments: Any) -> tuple[float, float]:
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def alone(work: Callable[..., Any], *arguments: Any) -> tuple[float, float]:
    """Seconds, and gigabytes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_timed, work, *arguments).result()


def tables() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for form, megabytes in ((form, size) for form in ("wide", "long") for size in (20, 200)):
            alone(write_table, path := Path(folder, "a.csv"), form, megabytes)
            theirs = min(alone(pd.read_csv, path) for _ in range(3))[0]
            ours, peak = min(alone(read_labelled, path, Hints()) for _ in range(3))
            size = path.stat().st_size / 1e6
            print(
                f"{form}, {size:.0f} MB: {ours:.2f} s, {ours / theirs:.1f}x pandas, {peak:.2f} GB"
            )


def series() -> None:
    for count in (10_000, 100_000):
        print("{} series of 128: {:.0f} s, {:.2f} GB".format(count, *alone(fit, count)))


def solvers(path: Path) -> None:
    data = np.load(path)
    for solver in ("exact", "batches"):
        models = (
            LagClassifier(solver=solver, layout="steps_first", random_state=seed)
            for seed in range(3)
        )
        fitted = (model.fit(data["train"], data["train_labels"]) for model in models)
        print(solver, [f"{model.score(data['test'], data['test_labels']):.2%}" for model in fitted])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["tables", "series", "solvers"])
    parser.add_argument("--data", type=Path, help="for solvers: train, test and their labels")
    flags = parser.parse_args()
    if flags.what == "solvers":
        solvers(flags.data)
    else:
        (tables if flags.what == "tables" else series)()
