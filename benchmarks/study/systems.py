"""Recordings of what went into a real system and what came out, split three ways."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy.io import loadmat
from scipy.io.matlab import MatReadError
from scipy.signal import resample_poly
from torch import Tensor

from lagssm_torch.capture.takes import Take, error_share
from lagssm_torch.data.dataset import DataError
from lagssm_torch.data.sound import read_sound

AMP, SILVERBOX, TANKS = "amp", "silverbox", "cascaded-tanks"
AMP_RATE, HOST_RATE = 44100, 48000
SYSTEMS_SOURCE = "https://www.nonlinearbenchmark.org"


@dataclass(frozen=True)
class System:
    """Its signals are scaled so that those for training have a spread of 1."""

    training: list[Take]
    validation: Take
    test: Take
    warm_up: int  # samples at the start of a row, whose errors do not count
    error: Callable[[Tensor, Tensor], Tensor]
    host_rate_test: Take | None = None


def amp(folder: Path | None) -> System:
    """Clips 1 to 4 are for training, 5 for validation and 8 for the test. The error is the ESR."""
    if folder is None:
        raise DataError(
            f"--amp is missing; expected a folder of clipK-dry.wav and clipK-wet.wav, "
            f"or --tasks without {AMP}"
        )
    paths = [folder / f"clip{clip}-{side}.wav" for clip in "123458" for side in ("dry", "wet")]
    waves, rates = zip(*map(read_sound, paths), strict=True)
    if set(rates) != {AMP_RATE}:
        raise DataError(
            f"the clips in {folder} have {sorted(set(rates))} Hz, expected {AMP_RATE} Hz"
        )
    dry, wet = (list(map(torch.from_numpy, waves[side::2])) for side in (0, 1))
    levels = [float(torch.cat(side[:4]).std()) for side in (dry, wet)]
    *training, validation, test = (take.divided_by(*levels) for take in map(Take, dry, wet))
    played, heard = (
        torch.from_numpy(resample_poly(wave.numpy(), HOST_RATE, AMP_RATE, window=("kaiser", 10)))
        for wave in (test.dry, test.wet)
    )
    return System(training, validation, test, 2000, error_share, Take(played, heard))


def _measured(known: Take, test: Take, unit: float) -> System:
    """The last fifth of what is known is for validation. The error is the root mean square."""
    warm_up, cut = 50, len(known) * 4 // 5
    training = known[:cut]
    spread = float(training.wet.std())

    def scale(take: Take) -> Take:
        centred = Take(take.dry - training.dry.mean(), take.wet - training.wet.mean())
        return centred.divided_by(float(training.dry.std()), spread)

    return System(
        [scale(training)],
        scale(known[cut - warm_up :]),
        scale(test),
        warm_up,
        lambda actual, wanted: (actual - wanted).square().mean().sqrt() * spread / unit,
    )


def _columns(
    folder: Path | None, name: str, read: Callable[[Path], list[np.ndarray]], length: int
) -> list[Tensor]:
    if folder is None:
        raise DataError(
            f"--systems is missing; expected a folder with {name}, from {SYSTEMS_SOURCE}"
        )
    try:
        columns = [torch.tensor(column.flatten()).float() for column in read(folder / name)]
    except (ValueError, KeyError, IndexError, MatReadError) as problem:
        raise DataError(f"{folder / name} is not as {SYSTEMS_SOURCE} has it: {problem}") from None
    if any(len(column) != length or not column.isfinite().all() for column in columns):
        raise DataError(f"{folder / name} must have {length} finite numbers in each column")
    return columns


def silverbox(folder: Path | None) -> System:
    """An electronic oscillator with a cubic spring. Errors are in mV."""

    def read(path: Path) -> list[np.ndarray]:
        with path.open("rb") as file:
            arrays = loadmat(file)
        return [arrays["V1"], arrays["V2"]]

    given, measured = _columns(folder, "silverbox.mat", read, 131072)
    whole = Take(given, measured)
    return _measured(whole[40650:105712], whole[105712:127400], unit=1e-3)


def cascaded_tanks(folder: Path | None) -> System:
    """The level of water in the second of two tanks, which can overflow. Errors are in V."""

    def read(path: Path) -> list[np.ndarray]:
        table = np.genfromtxt(path, delimiter=",", names=True, usecols=range(4), encoding="utf-8")
        return [table[name] for name in ("uEst", "yEst", "uVal", "yVal")]

    columns = _columns(folder, "cascaded-tanks.csv", read, 1024)
    return _measured(Take(columns[0], columns[1]), Take(columns[2], columns[3]), unit=1)
