"""LagClassifier beside aeon's MiniRocket, on sets of the UCR archive and one thread. See --help."""

import argparse
import re
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from series_models import (
    ALL_MODELS,
    BANKS,
    LARGER_PEER,
    MODELS,
    OURS,
    PEER,
    PREPARATIONS,
    Make,
    Split,
    bundled_set,
    read_sets,
)
from sklearn.model_selection import RepeatedStratifiedKFold, cross_val_score
from threadpoolctl import threadpool_limits

from lagssm_torch.estimators import LagClassifier, LagFeatures

SEEDS = (0, 1, 2)
BUNDLED = (
    *("ACSF1", "ArrowHead", "GunPoint", "ItalyPowerDemand", "OSULeaf"),
    *("BasicMotions", "JapaneseVowels", "PickupGestureWiimoteZ"),
)


def fit_and_predict(make: Make, split: Split, seed: int) -> tuple[float, float]:
    """The accuracy in percent, and the seconds taken."""
    started = time.perf_counter()
    predicted = make(seed).fit(split.train, split.train_labels).predict(split.test)
    return 100 * np.mean(predicted == split.test_labels), time.perf_counter() - started


def accuracy(folder: Path) -> Iterator[pd.DataFrame]:
    """Each set's official split. The models take turns, after a call that compiles them."""
    sets = read_sets(folder)
    for make in MODELS.values():
        fit_and_predict(make, min(sets.values(), key=lambda split: split.train.size), 0)
    runs = pd.DataFrame(
        [
            (name, model, seed, *fit_and_predict(make, split, seed))
            for name, split in sets.items()
            for seed in SEEDS
            for model, make in MODELS.items()
        ],
        columns=["set", "model", "seed", "accuracy", "seconds"],
    )
    seeds = runs.groupby(["model", "seed"], sort=False).agg({"accuracy": "mean", "seconds": "sum"})
    summary = seeds.groupby("model", sort=False).mean()
    summary.insert(1, "sd over seeds", seeds.accuracy.groupby("model").std())
    summary["of MiniRocket's time"] = summary.seconds / summary.seconds[PEER]
    by_set = runs.pivot_table("accuracy", "set", "model", sort=False)
    gains = by_set.rsub(by_set[OURS], axis=0).round(6)
    summary["sets that we win"], summary["and lose"] = (gains > 0).sum(), (gains < 0).sum()
    yield summary
    seconds = runs.pivot_table("seconds", "set", "model")
    if (folder / "published.tsv").exists():
        by_set = by_set.join(100 * pd.read_csv(folder / "published.tsv", sep="\t", index_col=0))
    by_set["our time, of MiniRocket's"] = seconds[OURS] / seconds[PEER]
    by_set.loc["mean"] = by_set.mean()
    yield by_set


def mean_accuracy(model: str, splits: Sequence[Split], preparation: str | None = None) -> float:
    ready = [PREPARATIONS[preparation](split) if preparation else split for split in splits]
    runs = (fit_and_predict(ALL_MODELS[model], split, seed) for split in ready for seed in SEEDS)
    return float(np.mean([score for score, _ in runs]))


def multirocket(folder: Path) -> Iterator[pd.DataFrame]:
    """MiniRocket's larger successor, on the same splits and seeds."""
    score = mean_accuracy(LARGER_PEER, list(read_sets(folder).values()))
    yield pd.DataFrame({"accuracy": [score]}, [LARGER_PEER])


def beside_the_peer(sets: dict[str, Split]) -> pd.DataFrame:
    rows = {}
    for name, split in sets.items():
        ways = list(PREPARATIONS) if split.has_nan() else [None]
        best = max((mean_accuracy(PEER, [split], way), way) for way in ways)
        rows[name] = mean_accuracy(OURS, [split]), best[0], best[1] or "the set has no NaN"
    return pd.DataFrame.from_dict(rows, "index", columns=[OURS, PEER, "its remedy for NaN"])


def uneven(folder: Path) -> Iterator[pd.DataFrame]:
    """The sets in uneven/. MiniRocket takes no NaN, so it gets the remedy that tests best."""
    yield beside_the_peer(read_sets(folder / "uneven"))


def unseen(_folder: Path) -> Iterator[pd.DataFrame]:
    """Sets that come with aeon, and that played no part in choosing the defaults."""
    yield beside_the_peer({name: bundled_set(name) for name in BUNDLED})


def missing(folder: Path) -> Iterator[pd.DataFrame]:
    """Each sample of every training and test series is dropped with a chance of a third."""
    whole, random = list(read_sets(folder).values()), np.random.default_rng(0)
    gapped = [
        split.changed(lambda X: np.where(random.random(X.shape) < 1 / 3, np.nan, X))
        for split in whole
    ]
    before = {model: mean_accuracy(model, whole) for model in (OURS, PEER)}
    rows = {}
    for model, way in ((OURS, None), (OURS, "held"), (PEER, "lines"), (PEER, "held")):
        after = mean_accuracy(model, gapped, way)
        rows[f"{model}, {way or 'given the NaN'}"] = before[model], after, before[model] - after
    yield pd.DataFrame(rows, index=["whole", "a third missing", "loss"]).T


def peak_megabytes() -> float:
    """On Linux. getrusage would start from the peak of the parent process."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def cost_of_features(shape: tuple[int, int]) -> tuple[float, float]:
    """Seconds, and the MB that the process grows by. It must be a new process."""
    torch.set_num_threads(1)
    X = np.random.default_rng(0).standard_normal(shape)
    LagFeatures(8).fit_transform(X[:2, :8])
    before, times = peak_megabytes(), []
    for _ in range(3):
        started = time.perf_counter()
        LagFeatures(random_state=0).fit_transform(X)
        times.append(time.perf_counter() - started)
    return min(times), peak_megabytes() - before


def scaling(_folder: Path) -> Iterator[pd.DataFrame]:
    """LagFeatures.fit_transform on count x length samples of noise; the least of three times."""
    shapes = [(200, 2000), (2000, 2000), (200, 20000)]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        costs = list(pool.map(cost_of_features, shapes))
    table = pd.DataFrame(costs, [f"{n} x {length}" for n, length in shapes], ["seconds", "MB"])
    yield table.join(table / table.iloc[0], rsuffix=", over the first")


def banks(folder: Path) -> Iterator[pd.DataFrame]:
    """Other banks, validated on halves of the training series alone, in three repeats."""

    def validated(options: dict[str, Any], split: Split, seed: int) -> float:
        halves = RepeatedStratifiedKFold(n_splits=2, n_repeats=1, random_state=seed)
        model = LagClassifier(random_state=seed, **options)
        return 100 * cross_val_score(model, split.train, split.train_labels, cv=halves).mean()

    sets = read_sets(folder).values()
    scores = pd.DataFrame(
        {
            name: [validated(options, split, seed) for split in sets for seed in SEEDS]
            for name, options in BANKS.items()
        }
    )
    gains = scores.sub(scores.iloc[:, 0], axis=0)
    yield pd.DataFrame(
        {"accuracy": scores.mean(), "gain": gains.mean(), "its standard error": gains.sem()}
    )


PARTS: dict[str, Callable[[Path], Iterator[pd.DataFrame]]] = {
    part.__name__: part for part in (accuracy, scaling, uneven, unseen, missing, banks, multirocket)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, required=True, help="a folder of NAME_TRAIN.tsv and NAME_TEST.tsv")
    add("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    add("--out", type=Path, default=Path("runs/series.md"))
    flags = parser.parse_args()
    warnings.filterwarnings("ignore", "The least populated class|The number of unique classes")
    torch.set_num_threads(1)
    sections = ["# Classifying series\n\nWritten by `make series`. Accuracies are in percent."]
    with threadpool_limits(1):
        for name in flags.parts:
            tables = [table.to_markdown(floatfmt=".2f") for table in PARTS[name](flags.data)]
            sections.append("\n\n".join([f"## {name.title()}", PARTS[name].__doc__ or "", *tables]))
            print(sections[-1], end="\n\n", flush=True)
    flags.out.parent.mkdir(parents=True, exist_ok=True)
    flags.out.write_text("\n\n".join(sections) + "\n")


if __name__ == "__main__":
    main()
