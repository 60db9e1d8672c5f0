"""Pairs of dry and wet recordings, read and lined up in time."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from classifier.data import DataError
from classifier.wav_folders import read_wavs, wav_files
from torch import Tensor

SILENCE = 1e-4
LEAST_SAMPLES = 16384
RESPONSE = 256  # samples on either side of its peak
NEIGHBOURS = 1024  # likewise, to judge the peak by
LEAST_PROMINENCE = 7.5  # unrelated sounds give a peak of up to 6 times their average


@dataclass(frozen=True)
class Take:
    """What went into an effect and what came out: (length,) each."""

    dry: Tensor
    wet: Tensor

    def __len__(self) -> int:
        return min(len(self.dry), len(self.wet))

    def __getitem__(self, samples: slice) -> "Take":
        return Take(self.dry[samples], self.wet[samples])

    def divided_by(self, dry: float, wet: float) -> "Take":
        return Take(self.dry / dry, self.wet / wet)

    def without_delay(self, delay: int) -> "Take":
        moved = Take(self.dry[max(-delay, 0) :], self.wet[max(delay, 0) :])
        return moved[: len(moved)]


def paths_in(sources: Sequence[Path]) -> list[Path]:
    """Folders stand for their WAV files, in order of name."""
    paths: list[Path] = []
    for source in sources:
        if not source.exists():
            raise DataError(f"{source} does not exist")
        found = list(wav_files(source)) if source.is_dir() else [source]
        if not found:
            raise DataError(f"{source} has no WAV files")
        paths += found
    return paths


def read_sounds(paths: Sequence[Path]) -> tuple[list[Tensor], int]:
    """Each file's samples, with channels averaged, and the one rate that they all have."""
    waves, rate = read_wavs(paths)
    return [wave.flatten() for wave in waves], rate


def read_takes(
    dry: Sequence[Path], wet: Sequence[Path], delay: int | None = None
) -> tuple[list[Take], int, list[int]]:
    """The takes, lined up; their rate; and the delay that each had, unless one is given."""
    if len(dry) != len(wet):
        raise DataError(f"--dry has {len(dry)} files, but --wet has {len(wet)}; expected pairs")
    sounds, rate = read_sounds([*dry, *wet])
    for path, sound in zip([*dry, *wet], sounds, strict=True):
        if len(sound) < LEAST_SAMPLES or sound.std() < SILENCE:
            raise DataError(f"{path} must have at least {LEAST_SAMPLES} samples, and not be silent")
    takes = list(map(Take, sounds[: len(dry)], sounds[len(dry) :]))
    names = [f"{after} and {before}" for before, after in zip(dry, wet, strict=True)]
    delays = find_delays(takes, names) if delay is None else [delay] * len(takes)
    takes = list(map(Take.without_delay, takes, delays))
    for take, name, own in zip(takes, names, delays, strict=True):
        if len(take) < LEAST_SAMPLES:
            raise DataError(
                f"at a delay of {own}, {name} share {len(take)} samples; expected {LEAST_SAMPLES}"
            )
    return takes, rate, delays


def _correlation(earlier: Tensor, later: Tensor, whiten: bool = False) -> Tensor:
    """For each delay of `later`. Negative ones count from the end."""
    size = 1 << (len(earlier) + len(later)).bit_length()
    first, second = (torch.fft.rfft(each - each.mean(), size) for each in (earlier, later))
    spectrum = second * first.conj()
    if whiten:  # notes repeat themselves, so their plain correlation has many peaks
        spectrum /= spectrum.abs() + 1e-3 * spectrum.abs().mean()
    return torch.fft.irfft(spectrum, size)


def _signed(index: Tensor, size: int) -> int:
    return (int(index) + size // 2) % size - size // 2


def _response(take: Take, name: str) -> tuple[Tensor, int]:
    """The effect's response to a click, roughly, around its peak; and the delay of that peak."""
    whole = _correlation(take.dry, take.wet, whiten=True)
    peak = whole.abs().argmax()
    around = whole[(peak + torch.arange(-NEIGHBOURS, NEIGHBOURS)) % len(whole)]
    if whole[peak].abs() < LEAST_PROMINENCE * around.square().mean().sqrt():
        raise DataError(
            f"found no delay between {name}. Are they one performance? If so, give --delay"
        )
    return around[NEIGHBOURS - RESPONSE : NEIGHBOURS + RESPONSE], _signed(peak, len(whole))


def find_delays(takes: Sequence[Take], names: Sequence[str]) -> list[int]:
    """The samples by which each wet recording is late, to where the effect starts to respond.

    That comes before the response's peak. Taking off more would ask a model to foresee its input.
    """
    responses, peaks = zip(*map(_response, takes, names), strict=True)
    delays, total = [], torch.zeros(2 * RESPONSE)
    for response, peak in zip(responses, peaks, strict=True):
        match = _correlation(responses[0], response)
        shift = _signed(match.argmax(), len(match))
        total += response.roll(-shift)
        # Takes from one session share a delay, though their notes can move an estimate a little.
        delays.append(peaks[0] if abs(peak + shift - peaks[0]) <= 2 else peak + shift)
    recent = total[RESPONSE - 32 : RESPONSE + 1].abs()
    start = int((recent >= 0.2 * recent.max()).nonzero()[0]) - 32
    return [delay + start - 1 for delay in delays]
