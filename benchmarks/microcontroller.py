"""What the default models of `lagssm train` take in C, on an emulated Cortex-M4.

The folder holds activities and spoken-digits. Runs in --out are kept, and used again. Accuracy is
of the C file, on the whole test set and on the host. Instructions are from a part, on the board.
"""

import argparse
import logging
from pathlib import Path
from typing import Any

import board
import numpy as np
import torch

from lagssm_torch import jobs
from lagssm_torch.classify import fitting, training
from lagssm_torch.data.dataset import UNLABELLED

ON_BOARD = 3000  # samples
MODELS: dict[str, tuple[str, dict[str, Any], int | None]] = {
    "Activities, network": ("activities", {}, None),
    "Activities, estimator": ("activities", {"window": 128}, None),
    "Activities, estimator in 64 KB": ("activities", {"window": 128}, 64_000),
    "Digits, network": ("spoken-digits", {}, None),
    "Digits, estimator": ("spoken-digits", {"model": "estimator"}, None),
}


def with_official_split(recordings: Path, folder: Path) -> Path:
    for clip in recordings.glob("*.wav"):
        digit, _, take = clip.stem.split("_")
        link = folder / ("test" if int(take) < 5 else "train") / digit / clip.name
        link.parent.mkdir(parents=True, exist_ok=True)
        link.unlink(missing_ok=True)
        link.symlink_to(clip.resolve())
    return folder


def print_drift(run: Any, out: Path, series: list[Any]) -> None:
    """Over all the recordings end to end, which are over a million samples."""
    x = np.concatenate([each.values for each in series], dtype=np.float32)
    with torch.no_grad():
        wanted = run.model(torch.tensor(np.column_stack([x, x[:, 0] * 0 + 1]))[None])[0].numpy()
    given = board.run(out, [x], True).outputs
    others = (given.argmax(1) != wanted.argmax(1)).sum()
    print(f"  {len(x)} samples: within {np.abs(given - wanted).max():.1e}; {others} labels differ")


def print_row(name: str, data: Path, out: Path, options: dict[str, Any], flash: int | None) -> None:
    run: Any = (
        jobs.load_run(out)
        if (out / "report.txt").exists()
        else jobs.train(data, out=out, **options)
    )
    cost = jobs.export(out, out / "model.h", flash=flash)
    series = training.read(str(data), run.hints, None).series
    held = [each for each in series if each.is_held_out]
    labels = np.concatenate([np.atleast_1d(each.label) for each in held])
    given = board.run(out, [each.values for each in held], run.labels_rows).outputs.argmax(1)
    accuracy = (given[labels != UNLABELLED] == fitting.labels_in(held)).mean()
    some = [each.values[:ON_BOARD] for each in held[: 1 if run.labels_rows else 5]]
    result, (code, constants, stack) = board.run(out, some, run.labels_rows, True), board.sizes(out)
    cells = (
        code,
        constants,
        result.state_bytes,
        stack,
        cost.multiply_adds,
        round(result.instructions),
    )
    print("", name, *(f"{cell:,}" for cell in cells), f"{accuracy:.1%}", "", sep=" | ", flush=True)
    if run.labels_rows and run.recipe.model == "network":
        print_drift(run, out, series)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--out", type=Path, default=Path("runs/microcontroller"))
    flags = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="  %(message)s")
    folders = {"activities": flags.folder / "activities"}
    folders["spoken-digits"] = with_official_split(
        flags.folder / "spoken-digits", flags.out / "digits"
    )
    print("| Model | Code | Weights | State | Stack | Multiply-adds | Instructions | Accuracy |")
    for name in flags.models:
        kind, options, flash = MODELS[name]
        print_row(name, folders[kind], flags.out / "-".join([kind, *options]), options, flash)
