"""Spoken digits, by our bands or a log-mel spectrum, and then our blocks, S4D's or the estimator.

The folder has the recordings of the Free Spoken Digit Dataset. A tuning run is three, which each
leave out two speakers, and the official test's takes. A tested run is seven: one for the official
test, and one that leaves out each speaker.
"""

import argparse
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from statistics import mean
from typing import Any

import classifiers
import contest
import numpy as np
import peers
import torch
from scipy import signal
from study.layers import Peer

from lagssm_torch.classify import fitting, training
from lagssm_torch.classify.trained import Trained
from lagssm_torch.data.dataset import Dataset, Series
from lagssm_torch.data.files import read_labelled
from lagssm_torch.data.schema import Hints

RATE, BANDS = 8000, 32
HINTS = Hints(label_column="1", group_column="2")


def log_mel(clip: Series) -> Series:
    """Windows of 32 ms, 100 a second, with the same emphasis as ours.

    Bands above half of the clip's rate are silent.
    """
    rate = clip.rate or RATE
    size, wave = 32 * rate // 1000, torch.tensor(clip.values[:, 0], dtype=torch.float32)
    spectrum = wave.stft(size, rate // 100, window=torch.hann_window(size), return_complex=True)
    edges = 700 * ((1 + RATE / 1400) ** np.linspace(0, 1, BANDS + 2) - 1)
    hertz = np.fft.rfftfreq(size, 1 / rate)
    filters = np.stack([np.interp(hertz, edges[at : at + 3], [0, 1, 0]) for at in range(BANDS)])
    filters *= np.abs(1 - 0.95 * np.exp(2j * np.pi * hertz / RATE)) ** 2
    energy = filters @ (spectrum.abs().square() / size**2).numpy()
    return clip._replace(values=np.log(energy.T + 1e-14).astype(np.float32))


@cache
def read(folder: Path) -> Dataset:
    return read_labelled(folder, HINTS)


def new_run(folder: Path, options: dict[str, Any]) -> Trained:
    return training.new_run(str(folder), read(folder), HINTS, options)


@cache
def frames(folder: Path, is_mel: bool, rate: int) -> list[Series]:
    clips = [
        each._replace(values=signal.resample_poly(each.values, rate, RATE), rate=rate)
        for each in read(folder).series
    ]
    return list(map(log_mel, clips)) if is_mel else new_run(folder, {}).prepared(clips)


def trial(
    folder: Path, seconds: float, name: str, settings: dict[str, Any], seed: int, tests: bool
) -> contest.Scores:
    front, kind = name.split(", ")
    clips, halved = (frames(folder, front == "log-mel", rate) for rate in (RATE, RATE // 2))
    model = {"model": "estimator" if kind == "estimator" else "network", "seed": seed}
    spent = []

    def scores(is_held: Callable[[Series], bool], is_used: Callable[[Series], bool]) -> list[float]:
        seen = [each for each in clips if is_used(each) and not is_held(each)]
        run, start = new_run(folder, model | settings), time.process_time()
        if kind == "estimator":
            run = fitting.fit_estimator(run, seen, None)
        else:
            run = fitting.new_network(run, seen)
            for block in run.model.blocks if kind == "S4D" else ():
                block.layer = Peer(peers.FactoredS4D(run.recipe.channels, 4, 0.01, 1.0))
            classifiers.train_for(seconds, run, seen)
        spent.append(time.process_time() - start)
        parts = (
            [each for each in own if is_used(each) and is_held(each)] for own in (clips, halved)
        )
        found = (fitting.scored(run, seen, part) for part in parts)
        return [100 * (each.wanted == each.given).mean() for each in found]

    def is_official(clip: Series) -> bool:
        return int(Path(clip.file).stem.rpartition("_")[2]) < 5

    def is_by(some: list[str], clip: Series) -> bool:
        return clip.group in some

    speakers = sorted({each.group for each in clips})
    if not tests:
        pairs = [
            scores(partial(is_by, speakers[at::3]), lambda x: not is_official(x)) for at in range(3)
        ]
        full, half = np.mean(pairs, 0).tolist()
        return {"mean": (full + half) / 2, "new speakers": full, "at half the rate": half}
    official = scores(is_official, lambda _: True)
    new = [scores(partial(is_by, [own]), lambda _: True) for own in speakers]
    return {
        "official": official[0],
        "official, at half the rate": official[1],
        "a new speaker": mean(each[0] for each in new),
        "at half the rate": mean(each[1] for each in new),
        "seconds": max(spent),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    contest.add_flags(parser, "digits", seconds=40)
    flags = parser.parse_args()
    grid = [{"rate": rate, "augment": own} for rate in (0.007, 0.02) for own in (0.25, 0.5)]
    candidates = dict.fromkeys(["bands, blocks", "bands, S4D", "log-mel, blocks"], grid)
    candidates |= {"bands, estimator": [{}], "log-mel, estimator": [{}]}
    contest.compare(partial(trial, flags.folder), candidates, flags)
