"""Labels every row of the activity recordings from its past alone, beside an LSTM and a CNN.

The folder has train and test, with a table for each recording. Validation is on a fifth of the
people in train. All models have the same crops, augmentation and schedule.
"""

import argparse
import time
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import classifiers
import contest
from sklearn.metrics import f1_score
from torch import Tensor, nn

from lagssm_torch.classify import fitting, training
from lagssm_torch.data.dataset import Dataset
from lagssm_torch.data.files import read_labelled
from lagssm_torch.data.schema import Hints

FEATURES, CLASSES = 6, 12


class Lstm(nn.Module):
    def __init__(self, _crop: int, cells: int = 28) -> None:
        super().__init__()
        self.lstm, self.head = nn.LSTM(FEATURES, cells, batch_first=True), nn.Linear(cells, CLASSES)
        self.lstm.get_parameter("bias_hh_l0").data[cells : 2 * cells] += 2  # slow to forget

    def forward(self, x: Tensor, *_: Any, **__: Any) -> tuple[Tensor, None]:
        return self.head(self.lstm(x)[0]), None


class Cnn(nn.Module):
    """Residual dilated convolutions, as many as see most of a crop."""

    def __init__(self, crop: int) -> None:
        super().__init__()
        width, depth = (13, 8) if crop <= 512 else (12, 10)
        self.encoder, self.head = nn.Linear(FEATURES, width), nn.Linear(width, CLASSES)
        self.layers = nn.ModuleList(nn.Conv1d(width, width, 3, 1, 0, 2**at) for at in range(depth))

    def forward(self, x: Tensor, *_: Any, **__: Any) -> tuple[Tensor, None]:
        x = self.encoder(x).mT
        for at, layer in enumerate(self.layers):
            x = x + layer(nn.functional.pad(x, (2 * 2**at, 0))).relu()
        return self.head(x.mT), None


OURS: dict[str, dict[str, Any]] = {
    "adaptive": {"adaptive": True, "channels": 24, "depth": 3},
    "fixed": {"adaptive": False, "channels": 24, "depth": 5},
}
PEERS = {"LSTM": Lstm, "CNN": Cnn}


@cache
def read(folder: Path) -> Dataset:
    return read_labelled(folder, Hints())


def trial(
    folder: Path, seconds: float, name: str, settings: dict[str, Any], seed: int, tests: bool
) -> contest.Scores:
    data = read(folder if tests else folder / "train")
    options = OURS.get(name, {}) | settings | {"seed": seed}
    run = training.new_run(str(folder), data, Hints(), options)
    ((seen, held, _),) = training.split_for(run, replace(data, series=run.prepared(data.series)))
    run, start = fitting.new_network(run, seen), time.process_time()
    if name in PEERS:
        run.model.body = PEERS[name](run.recipe.crop or 0)
    if name == "default":
        for _ in fitting.loop_for(run, seen).steps():
            pass
    else:
        classifiers.train_for(seconds, run, seen)
    spent, outcomes = time.process_time() - start, fitting.scored(run, seen, held)
    right = 100 * (outcomes.wanted == outcomes.given).mean()
    f1 = 100 * f1_score(outcomes.wanted, outcomes.given, average="macro")
    scores = {"mean": (right + f1) / 2, "% right": right, "macro F1": f1}
    return scores | {"seconds": spent, "parameters": classifiers.parameters_of(run)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    contest.add_flags(parser, "activities", seconds=110)
    flags = parser.parse_args()
    grid: list[Any] = [
        {"rate": rate, "crop": crop} for rate in (0.005, 0.02) for crop in (512, 2720)
    ]
    grid += [{"rate": 0.01, "crop": 2720, "augment": own} for own in (0, 0.4)]
    candidates: dict[str, Any] = dict.fromkeys([*OURS, *PEERS], grid)
    candidates["default"] = [{}]
    contest.compare(partial(trial, flags.folder), candidates, flags)
