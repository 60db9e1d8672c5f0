"""Compares models fairly: each gets as many tuning runs on validation data, and then three seeds.

Runs take one thread each, side by side. Each is recorded as it ends, so the same command resumes.
"""

import argparse
import json
import multiprocessing
import os
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import timing
import torch
from torch import Tensor, nn

Scores = dict[str, float]
Trial = Callable[[float, str, dict[str, Any], int, bool], Scores]
"""From the seconds, a model's name, its settings, a seed, and whether to test, to its scores. The
first of those is better when higher. Without testing, they are of validation data."""
TUNING_SEED = 100


def add_flags(parser: argparse.ArgumentParser, name: str, seconds: float) -> None:
    add = parser.add_argument
    add("--seconds", type=float, default=seconds, help="of processor time for each run")
    add("--tuning-seconds", type=float, help="for each tuning run, if that is to be shorter")
    add("--seeds", type=int, default=3)
    add("--workers", type=int, default=len(os.sched_getaffinity(0)))
    add("--models", nargs="+", help="by default, all")
    add("--out", type=Path, default=Path(f"runs/{name}.jsonl"))


def _start_worker() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    timing.keep_freed_memory()


def _results(
    trial: Trial, runs: Iterable[list[Any]], seconds: float, flags: argparse.Namespace
) -> list[Scores]:
    flags.out.parent.mkdir(parents=True, exist_ok=True)
    keys = {json.dumps([*run, seconds]): run for run in runs}
    context = multiprocessing.get_context("spawn")
    with (
        flags.out.open("a+") as log,
        ProcessPoolExecutor(flags.workers, context, _start_worker) as pool,
    ):
        log.seek(0)
        done = {json.dumps(record["run"]): record["scores"] for record in map(json.loads, log)}
        waiting = {
            pool.submit(trial, seconds, *run): key for key, run in keys.items() if key not in done
        }
        for future in as_completed(waiting):
            done[key := waiting[future]] = future.result()
            print(json.dumps({"run": json.loads(key), "scores": done[key]}), file=log, flush=True)
            print(key, done[key], flush=True)
    return [done[key] for key in keys]


def compare(
    trial: Trial, candidates: Mapping[str, Sequence[dict[str, Any]]], flags: argparse.Namespace
) -> None:
    """Prints a table of each model's chosen settings, and its mean test scores with their range."""
    names = flags.models or list(candidates)
    tuned = [name for name in names if len(candidates[name]) > 1]
    tuning = [[name, own, TUNING_SEED, False] for name in tuned for own in candidates[name]]
    ranked = sorted(
        zip(
            tuning,
            _results(trial, tuning, flags.tuning_seconds or flags.seconds, flags),
            strict=True,
        ),
        key=lambda pair: next(iter(pair[1].values())),
    )
    best = {name: candidates[name][0] for name in names} | {run[0]: run[1] for run, _ in ranked}
    runs = [[name, best[name], seed, True] for name in names for seed in range(flags.seeds)]
    results = iter(_results(trial, runs, flags.seconds, flags))
    for name in names if runs else ():
        own = [next(results) for _ in range(flags.seeds)]
        columns = {key: [scores[key] for scores in own] for key in own[0]}
        cells = [
            f"{key} {statistics.mean(values):.4g} ({min(values):.4g} to {max(values):.4g})"
            for key, values in columns.items()
        ]
        print("", name, best[name], *cells, "", sep=" | ")


def train_for(seconds: float, model: nn.Module, rate: float, loss: Callable[[], Tensor]) -> int:
    """With Adam, at a rate that warms up and then falls as the time runs out. Returns the steps."""
    optimizer = torch.optim.Adam(model.parameters(), betas=(0.9, 0.98), fused=True)
    loss()  # the first call's set-up is not training
    start, steps = time.process_time(), 0
    while (done := (time.process_time() - start) / seconds) < 1:
        optimizer.param_groups[0]["lr"] = rate * min(20 * done + 0.01, 1, 2 * (1 - done))
        loss().backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1, foreach=True)
        optimizer.step()
        optimizer.zero_grad()
        steps += 1
    return steps
