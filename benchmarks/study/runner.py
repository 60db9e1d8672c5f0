"""Keeps a pool of workers busy with a plan, and records each trial as it ends."""

import hashlib
import multiprocessing
import os
import signal
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from dataclasses import replace
from pathlib import Path

import timing
import torch

from lagssm_torch.data.dataset import DataError

from . import records, system_training
from .baselines import BASELINES, score_baseline
from .plan import TASKS, Plan
from .rounds import Done
from .systems import System
from .tasks import Task
from .training import train
from .trial import Outcome, Trial

Loaders = Mapping[str, Callable[[], Task | System]]
_loaded: dict[str, Task | System] = {}


def use_one_thread() -> None:
    """With the settings under which the peers are fastest."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    timing.keep_freed_memory()


def _start_worker() -> None:
    signal.signal(signal.SIGINT, lambda *_: os._exit(1))  # Ctrl-C: the parent says what to do
    use_one_thread()


def _work(trial: Trial, load: Callable[[], Task | System], checkpoint: Path) -> Outcome:
    torch.set_num_threads(trial.cores)
    if trial.task not in _loaded:
        _loaded.clear()  # a task of speech takes 300 MB
        _loaded[trial.task] = load()
    task = _loaded[trial.task]
    if isinstance(task, System):
        return system_training.run(trial, task)
    if trial.model in BASELINES:
        return score_baseline(trial.model, task)
    return train(trial, task, checkpoint)


def _checkpoint(folder: Path, trial: Trial) -> Path:
    return folder / f"unfinished-{hashlib.sha256(repr(trial).encode()).hexdigest()[:16]}.pt"


def _check_resumable(plan: Plan, loaders: Loaders, folder: Path, done: Done) -> None:
    foreign = done.keys() - replace(plan, tasks=tuple(TASKS)).trials(done)
    if foreign:
        raise DataError(
            f"{folder} holds {len(foreign)} trials that a run with --scale {plan.scale:g} "
            "does not have; give the --scale that made them, or another --out"
        )
    for task in {trial.task for trial in plan.trials(done) if trial not in done}:
        loaders[task]()  # missing data should stop the run now, not hours into it


def run(plan: Plan, loaders: Loaders, folder: Path, workers: int) -> Done:
    done = records.read_trials(folder)
    _check_resumable(plan, loaders, folder, done)
    if done:  # a crash may have come between the two files
        records.write_results(folder, done)
    running: dict[Future[Outcome], Trial] = {}
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker) as pool:
        while True:
            waiting = [t for t in plan.trials(done) if t not in done and t not in running.values()]
            for trial in waiting:
                if running and trial.cores + sum(t.cores for t in running.values()) > workers:
                    break
                work = pool.submit(_work, trial, loaders[trial.task], _checkpoint(folder, trial))
                running[work] = trial
            if not running:
                return done
            for work in wait(running, return_when=FIRST_COMPLETED).done:
                trial = running.pop(work)
                done[trial] = outcome = work.result()
                records.write_results(folder, done)
                _checkpoint(folder, trial).unlink(missing_ok=True)
                print(
                    f"{trial.stage} {trial.task} {trial.model} seed {trial.seed}: "
                    f"{outcome.validation_score:.4f} on validation after {outcome.seconds:.0f} s",
                    flush=True,
                )
