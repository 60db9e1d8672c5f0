"""The job of `lagssm run`: a sound file through a model's file."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import soundfile

from .._progress import log
from ..checkpoint import write_whole
from ..data.dataset import Array
from ..data.sound import read_channels
from .playing import Player


def write_wav(path: Path, samples: Array, rate: int) -> None:
    kind = "RF64" if samples.nbytes > 2**32 - 1024 else "WAV"
    write_whole(path, lambda file: soundfile.write(file.name, samples, rate, "FLOAT", format=kind))


def run(
    model: Path,
    source: Path,
    target: Path,
    knobs: Sequence[float | str] | Mapping[str, float],
    oversample: int,
) -> None:
    if target.suffix.lower() != ".wav" or (
        target.exists() and (not target.is_file() or any(map(target.samefile, (model, source))))
    ):
        raise ValueError(f"OUT must be a .wav file other than IN, got {target}")
    if not target.parent.is_dir():
        raise ValueError(f"OUT must be in a folder that exists, got {target}")
    samples, rate = read_channels(source)
    player, channels = Player(model, rate, oversample), samples.shape[1]
    setting = player.setting(knobs)
    if (sounds := player.inputs - len(setting)) not in (1, channels):
        raise ValueError(
            f"the model's inputs ({player.inputs}) must be the knobs ({len(setting)}) and either "
            f"one channel or all of the file's ({channels})"
        )
    write_wav(
        target,
        np.hstack([player.play(part, setting) for part in np.hsplit(samples, channels // sounds)]),
        rate,
    )
    latency = f"; its latency of {player.latency} samples is taken off" * bool(player.latency)
    log.info(f"wrote {target}{latency}")
