"""What each of the amp's models costs once it ships, from benchmarks/sample_time.cpp."""

import json
import subprocess
import tempfile
from pathlib import Path

import lagssm_torch as lag
from lagssm_torch.data.dataset import DataError

from .rounds import Done
from .system_training import LSTM, model_for
from .systems import AMP, AMP_RATE
from .trial import Trial

FILE = "sample-times.json"
PROGRAM = Path(__file__).resolve().parents[2] / "build/dev/benchmarks/sample_time"
Times = dict[str, dict[str, float]]  # for each label: nanoseconds a sample, microseconds to load


def label(trial: Trial) -> str:
    own = trial.settings
    if trial.model == LSTM:
        return f"LSTM of {own.channels}"
    return f"{own.depth} blocks of {own.channels}, N={own.size}"


def measure(done: Done, folder: Path) -> None:
    """All in one run. Weights do not change the time, so the models are untrained."""
    trials = {label(trial): trial for trial in done if trial.task == AMP and trial.is_tested}
    if not PROGRAM.exists():
        raise DataError(f"{PROGRAM} is missing; `make downstream` builds it")
    with tempfile.TemporaryDirectory() as scratch:
        models = []
        for name, trial in trials.items():
            if trial.model == LSTM:
                models.append(str(trial.settings.channels))
            else:
                models.append(f"{scratch}/{name}")
                lag.export(model_for(trial.model, trial.settings), models[-1], AMP_RATE)
        lines = subprocess.check_output([PROGRAM, *models], text=True).splitlines()
    times = {
        name: dict(zip(("sample_ns", "load_us"), map(float, line.split()), strict=True))
        for name, line in zip(trials, lines, strict=True)
    }
    (folder / FILE).write_text(json.dumps(times, indent=1) + "\n")


def read(folder: Path) -> Times:
    """Nothing, if they are not yet measured."""
    path = folder / FILE
    try:
        return json.loads(path.read_text()) if path.exists() else {}
    except ValueError as problem:
        raise DataError(f"{path} is damaged; delete it to measure again: {problem}") from None
