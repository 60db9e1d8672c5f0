"""The data of each task, split three ways."""

import re
from dataclasses import dataclass
from pathlib import Path

import torch
from scipy.signal import resample_poly
from torch import Tensor

from lagssm_torch.classify.batches import Examples
from lagssm_torch.classify.images import idx_images, permuted
from lagssm_torch.data.dataset import DataError
from lagssm_torch.data.sound import read_sound

IMAGES, SPEECH, FORECAST = "fashion-mnist", "spoken-digits", "co2"
PERMUTED = "permuted-mnist"
SPEECH_RATE = 8000
SPEECH_SOURCE = "https://github.com/Jakobovski/free-spoken-digit-dataset"
YEAR = 52  # weeks
CONTEXT = 4 * YEAR


@dataclass(frozen=True)
class Task:
    training: Examples
    validation: Examples
    test: Examples
    batch_size: int
    half_rate_test: Examples | None = None
    tracks: bool = False  # its labels are one value for each of a row's last samples
    final_training: Examples | None = None  # for the runs that are tested, if it is larger

    @property
    def forecasts(self) -> bool:
        """If so, its labels are the values to come, (count, horizon)."""
        return self.training.labels.is_floating_point()


def fashion_mnist(folder: Path) -> Task:
    """The last twentieth of the official training set is for validation."""
    known, test = idx_images(folder)
    training, validation = torch.arange(len(known)).tensor_split([len(known) * 19 // 20])
    return Task(known[training], known[validation], test, batch_size=16)


def permuted_mnist(folder: Path | None) -> Task:
    """The last sixth of the official training set is for validation, until tuning ends."""
    if folder is None:
        raise DataError(
            f"--mnist is missing; expected MNIST's IDX files, or --tasks without {PERMUTED}"
        )
    known, test = map(permuted, idx_images(folder))
    training, validation = torch.arange(len(known)).tensor_split([len(known) * 5 // 6])
    return Task(known[training], known[validation], test, batch_size=256, final_training=known)


def _recordings(clips: list[tuple[int, Tensor]]) -> Examples:
    digits, waves = zip(*clips, strict=True)
    levelled = [wave / wave.square().mean().sqrt().clamp(min=1e-9) for wave in waves]
    return Examples(
        torch.nn.utils.rnn.pad_sequence(levelled, batch_first=True),
        torch.tensor(digits),
        torch.tensor([len(wave) for wave in waves]),
    )


def _halved(clips: list[tuple[int, Tensor]]) -> Examples:
    return _recordings(
        [(digit, torch.from_numpy(resample_poly(wave.numpy(), 1, 2))) for digit, wave in clips]
    )


def spoken_digits(folder: Path | None) -> Task:
    """Takes 0 to 4 are the official test set, and 5 to 9 are for validation."""
    if folder is None:
        raise DataError(
            f"--spoken-digits is missing; expected the recordings from {SPEECH_SOURCE}, "
            f"or --tasks without {SPEECH}"
        )
    parts: dict[str, list[tuple[int, Tensor]]] = {"0 to 4": [], "5 to 9": [], "10 and up": []}
    pattern = re.compile(r"(\d)_(.+)_(\d+)\.wav", re.IGNORECASE)
    names = {
        path: name for path in sorted(folder.rglob("*")) if (name := pattern.fullmatch(path.name))
    }
    for path, name in names.items():
        samples, rate = read_sound(path)
        wave = torch.from_numpy(samples)[:, None]
        if rate != SPEECH_RATE:
            raise DataError(f"{path} has {rate} Hz, expected {SPEECH_RATE} Hz")
        part = min(int(name[3]) // 5, 2)
        list(parts.values())[part].append((int(name[1]), wave))
    for takes, clips in parts.items():
        if not clips:
            raise DataError(
                f"{folder} has no DIGIT_SPEAKER_TAKE.wav with takes {takes}; "
                f"expected the recordings from {SPEECH_SOURCE}"
            )
    test, validation, training = parts.values()
    return Task(
        _recordings(training),
        _recordings(validation),
        _recordings(test),
        batch_size=8,
        half_rate_test=_halved(test),
    )


def forecasting(series: Tensor, validation_start: int, test_start: int) -> Task:
    """From CONTEXT weeks to the next YEAR, both less the last known value.

    Every week that an example forecasts lies in the example's own part of the series.
    """

    def part(start: int, end: int) -> Examples:
        windows = series[start - CONTEXT : end].unfold(0, CONTEXT + YEAR, 1)
        past, future = (windows - windows[:, CONTEXT - 1, None]).float().split([CONTEXT, YEAR], 1)
        return Examples(past.unsqueeze(2), future)

    return Task(
        part(CONTEXT, validation_start),
        part(validation_start, test_start),
        part(test_start, len(series)),
        batch_size=16,
    )


def co2() -> Task:
    """Weekly ppm at Mauna Loa, 1958 to 2001. Its gaps all lie in the training years."""
    from statsmodels.datasets import co2 as record

    series = record.load_pandas().data["co2"].interpolate()
    starts = (int((series.index.year < year).sum()) for year in (1990, 1996))
    return forecasting(torch.tensor(series.to_numpy()), *starts)
