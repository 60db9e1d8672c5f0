"""`lagssm capture` on three sets of recordings, scored by playing the file that it exports.

The folder holds amp, amp-long and amp-knobs. docs/results.md says where they are from. The
runs named for sizes chose the default, and are meant for `--seeds 0`, which only tunes.
Tuning runs had `--tuning-seconds 120`.
"""

import argparse
import csv
import math
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

import contest
import numpy as np
import soundfile

import lagssm_torch as lag
from lagssm_torch import jobs
from lagssm_torch.capture import verdict
from lagssm_torch.capture.fitting import build_model
from lagssm_torch.capture.options import QUALITIES
from lagssm_torch.capture.playing import Player

TIMER = Path(__file__).resolve().parents[1] / "build/dev/benchmarks/sample_time"
WHOLE = slice(2000, -16)
LEFT_OUT = ("b6-m5-t5", "b5-m2-t5", "b5-m5-t8")
SMALL = (16, 5, 2, 0), (16, 6, 2, 0), (16, 5, 2, 1), (16, 4, 2, 1), (16, 4, 2, 2), (8, 8, 2, 3)


def error_of(player: Player, dry: Path, wet: Path, knobs: Any = (), scored: slice = WHOLE) -> float:
    """The ESR, with the delay that the model's file states."""
    given = player.play(soundfile.read(dry, always_2d=True)[0], knobs)[:, 0]
    wanted = np.roll(soundfile.read(wet)[0], -int(player.about.delay))
    return float(np.square(given[scored] - wanted[scored]).sum() / np.square(wanted[scored]).sum())


def of_one_setting(model: Path, pairs: list[tuple[Path, Path]]) -> contest.Scores:
    scores = {}
    for factor in verdict.FACTORS:
        player = Player(model, oversample=factor)
        scores[f"ESR at {factor}x"] = mean(error_of(player, *pair) for pair in pairs)
        for tone in verdict.TONES:
            scores[f"{tone} Hz at {factor}x"] = verdict.aliases(player, tone)[0]
    return {"dB": -10 * math.log10(scores["ESR at 1x"]), **scores}


def print_times() -> None:
    """The models are untrained, but with bands as narrow as training makes them."""
    models = QUALITIES | {"-".join(map(str, sizes)): sizes for sizes in SMALL}
    with tempfile.TemporaryDirectory() as folder:
        for name, sizes in models.items():
            model = build_model(*sizes)
            for layer in model.modules():
                if isinstance(layer, lag.LagSSMLayer) and layer.learn_carrier:
                    layer.log_dt.detach().sub_(3)
            lag.export(model, f"{folder}/{name}", 48000)
        lines = subprocess.check_output([TIMER, "32", *models], cwd=folder, text=True)
    lstm, *times = (float(line.split()[0]) for line in lines.splitlines())
    for name, own in zip(models, times, strict=True):
        print(f"{name}: {own:.0f} ns a sample, {own / lstm:.2f} times the LSTM of 32")


def amp(folder: Path, out: Path, tests: bool, **options: Any) -> contest.Scores:
    dry, wet = ([folder / f"clip{at}-{side}.wav" for at in range(9)] for side in ("dry", "wet"))
    jobs.capture(dry=dry[1:5], wet=wet[1:5], test_dry=dry[5], test_wet=wet[5], out=out, **options)
    clip = 8 if tests else 5
    return of_one_setting(out / "effect.lagssm", [(dry[clip], wet[clip])])


def amp_long(folder: Path, out: Path, tests: bool, **options: Any) -> contest.Scores:
    for side in ("dry", "wet"):
        options |= {side: folder / "train" / side, f"test_{side}": folder / "validation" / side}
    jobs.capture(out=out, **options)
    part = folder / ("test" if tests else "validation")
    pairs = [(dry, part / "wet" / dry.name) for dry in sorted((part / "dry").iterdir())]
    return of_one_setting(out / "effect.lagssm", pairs)


def amp_knobs(folder: Path, out: Path, _: bool, **options: Any) -> contest.Scores:
    """Every setting of clip 9 is scored on the last 8% of its playing, which is held out."""
    with (folder / "takes.csv").open() as file:
        header, *rows = csv.reader(file)
    takes: list[Any] = [
        (folder.resolve() / dry, folder.resolve() / wet, *own) for dry, wet, *own in rows
    ]
    kept = [take for take in takes if not take[1].stem.endswith(LEFT_OUT)]
    with (out / "takes.csv").open("w") as file:
        csv.writer(file).writerows([header, *kept])
    jobs.capture(takes=out / "takes.csv", out=out, **options)
    player = Player(out / "effect.lagssm")
    errors: dict[bool, list[float]] = {True: [], False: []}
    level = np.abs(soundfile.read(folder / "clip9-dry.flac")[0])
    end = np.flatnonzero(level >= 0.01 * level.max())[-1]
    for take in takes:
        if take[0].name == "clip9-dry.flac":
            knobs, held = list(map(float, take[2:])), slice(int(0.92 * end) + 512, end)
            errors[take in kept].append(error_of(player, take[0], take[1], knobs, held))
    trained, left_out = mean(errors[True]), mean(errors[False])
    return {"ESR, trained": trained, "ESR, left out": left_out, "ratio": left_out / trained}


SETS: dict[str, Any] = {"amp": amp, "amp-long": amp_long, "amp-knobs": amp_knobs}


def trial(
    folder: Path, seconds: float, name: str, settings: dict[str, Any], seed: int, tests: bool
) -> contest.Scores:
    name = name.partition(",")[0]
    with tempfile.TemporaryDirectory() as out:
        options = settings | {"seed": seed, "minutes": seconds / 60}
        return SETS[name](folder / name, Path(out), tests, **options)


def shaped(*shapes: tuple[int, ...]) -> list[dict[str, Any]]:
    names = "channels", "depth", "size", "ringing"
    return [dict(zip(names, each, strict=False)) for each in shapes]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    contest.add_flags(parser, "amps", seconds=600)
    flags = parser.parse_args()
    candidates: dict[str, list[dict[str, Any]]] = {
        "amp, sizes": shaped((16, 4, 2), (16, 5, 2), (16, 6, 2), (16, 5, 3)),
        "amp": [{}],
        "amp-long, standard": [{}],
        "amp-long, small": shaped(*SMALL),
        "amp-long, best": [{"quality": "best"}],
        "amp-knobs": [{}],
    }
    contest.compare(partial(trial, flags.folder), candidates, flags)
    print_times()
