"""The result files: every trial in full, and the test scores drawn from them."""

import fcntl
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from lagssm_torch.data.dataset import DataError

from .tasks import IMAGES, SPEECH
from .trial import Outcome, Settings, Trial

TRIALS, SCORES = "downstream-trials.json", "downstream.json"
SHORT_IMAGES, SHORT_SPEECH = f"{IMAGES}-short", f"{SPEECH}-short"
SHORT = {IMAGES: SHORT_IMAGES, SPEECH: SHORT_SPEECH}  # plain names are for full runs


@contextmanager
def reserved(folder: Path) -> Iterator[None]:
    """Two commands in one folder would overwrite each other's results."""
    folder.mkdir(parents=True, exist_ok=True)
    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DataError(f"{folder} is in use by another run; give another --out") from None
        yield
    finally:
        os.close(handle)


def read_trials(folder: Path) -> dict[Trial, Outcome]:
    path = folder / TRIALS
    if not path.exists():
        if (folder / SCORES).exists():
            raise DataError(f"{folder} has {SCORES} but no {TRIALS}; give another --out")
        return {}
    done = {}
    try:
        for record in json.loads(path.read_text()):
            settings, outcome = Settings(**record.pop("settings")), Outcome(**record.pop("outcome"))
            done[Trial(**record, settings=settings)] = outcome
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise DataError(f"{path} is damaged, or is not a list of trials: {error}") from None
    return done


def _by_task(trial: Trial, outcome: Outcome) -> dict[str, float]:
    task = trial.task if trial.stage == "full" else SHORT.get(trial.task, trial.task)
    if trial.stage == "size":
        task += f"-{trial.settings.channels}x{trial.settings.depth}x{trial.settings.size}"
    return {task + suffix: score for suffix, score in outcome.test_scores.items()}


def scores(done: Mapping[Trial, Outcome]) -> list[dict[str, Any]]:
    return [
        {
            "task": task,
            "model": trial.model + f"-{trial.settings.hold}" * (trial.stage == "hold"),
            "seed": trial.seed,
            "score": round(score, 4),
            "seconds": round(outcome.seconds, 3),
        }
        for trial, outcome in done.items()
        for task, score in _by_task(trial, outcome).items()
    ]


def _write_list(path: Path, records: Iterable[Mapping[str, Any]]) -> None:
    """A record a line. A crash leaves the previous file whole."""
    partial = path.with_suffix(".partial")
    partial.write_text("[\n" + ",\n".join(map(json.dumps, records)) + "\n]\n")
    partial.replace(path)


def _as_record(trial: Trial, outcome: Outcome) -> dict[str, Any]:
    """With only the settings that differ from their defaults."""
    settings = dict(asdict(trial.settings).items() - asdict(Settings()).items())
    return asdict(trial) | {"settings": dict(sorted(settings.items())), "outcome": asdict(outcome)}


def write_results(folder: Path, done: Mapping[Trial, Outcome]) -> None:
    _write_list(folder / TRIALS, (_as_record(trial, done[trial]) for trial in done))
    _write_list(folder / SCORES, scores(done))
