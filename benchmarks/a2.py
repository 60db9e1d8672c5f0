"""Trains Neural Amp Modeler's A2 on the clips of the amp, for a set processor time.

It needs an environment with `neural-amp-modeler` and `soundfile`, and nothing of lagssm. The model,
loss and optimizer are that package's defaults, which train the small and the full size together.
Only the decay of the rate is ours, so that it ends with the time.
"""

import argparse
import json
import math
import time
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import contest
import soundfile
import torch
from nam.train.lightning_module import PackedLightningModule
from torch import Tensor

WINDOW, UNSCORED = 8192, 2000
LEVEL = 10 ** (-18 / 20)  # to which its trainer brings the wet sound


def clip(folder: Path, number: int) -> Tensor:
    sides = (soundfile.read(folder / f"clip{number}-{side}.wav")[0] for side in ("dry", "wet"))
    return torch.stack([torch.tensor(side, dtype=torch.float32) for side in sides])


def trial(
    folder: Path, seconds: float, _: str, settings: dict[str, Any], seed: int, tests: bool
) -> contest.Scores:
    torch.manual_seed(seed)
    config = resources.files("nam.train._resources") / "config_model_packed.json"
    model = PackedLightningModule.init_from_config(json.loads(config.read_text()))
    optimizer = model.configure_optimizers()["optimizer"]
    clips = [clip(folder, number) for number in (1, 2, 3, 4)]
    gain = LEVEL / torch.cat(clips, 1)[1].square().mean().sqrt()
    span, start, steps = WINDOW + model.net.receptive_field - 1, time.process_time(), 0
    while (done := (time.process_time() - start) / seconds) < 1:
        optimizer.param_groups[0]["lr"] = settings["rate"] * (1 + math.cos(math.pi * done)) / 2
        chosen = [clips[at] for at in torch.randint(len(clips), (settings["batch"],))]
        places = [int(torch.randint(each.shape[1] - span, ())) for each in chosen]
        crops = [each[:, at : at + span] for each, at in zip(chosen, places, strict=True)]
        dry, wet = torch.stack(crops, 1)
        model.training_step((dry, gain * wet[:, -WINDOW:]), steps).backward()
        optimizer.step()
        optimizer.zero_grad()
        model.net.apply_mask()
        steps += 1
    dry, wet = clip(folder, 8 if tests else 5)
    with torch.no_grad():
        errors = (model(dry[None], pad_start=True)[0] / gain - wet)[:, UNSCORED:]
    lite, full = (errors.square().sum(1) / wet[UNSCORED:].square().sum()).tolist()
    return {"dB": -10 * math.log10(full), "ESR, full": full, "ESR, Lite": lite, "steps": steps}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    contest.add_flags(parser, "a2", seconds=600)
    flags = parser.parse_args()
    grid = [{"batch": 16, "rate": 0.004}, {"batch": 4, "rate": 0.004}]
    grid += [{"batch": 1, "rate": rate} for rate in (0.004, 0.01)]
    contest.compare(partial(trial, flags.folder), {"A2": grid}, flags)
