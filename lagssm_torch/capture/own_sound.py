"""Notes and an effect of our own, for when there are no recordings."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..data.dataset import DataError
from ..data.sound import read_sound
from ..functional import convolve
from .recordings import SILENCE
from .takes import Take

OWN_RATE = 48000
CLIP = 16384  # samples
CLIPS = 160


def compress(clips: Tensor, rate: int) -> Tensor:
    """4:1 above -24 dB, with an attack of 5 ms and a release of 80 ms."""
    attack, release = (1 - math.exp(-1 / (seconds * rate)) for seconds in (0.005, 0.08))
    wanted = 0.75 * (20 * clips.abs().log10() + 24).clamp(min=0).T.numpy()
    cuts, cut = np.empty_like(wanted), np.zeros(len(clips))
    for time, goal in enumerate(wanted):
        cut += np.where(goal > cut, attack, release) * (goal - cut)
        cuts[time] = cut
    return clips * 10 ** (-torch.from_numpy(cuts.T) / 20)


def notes(rate: int) -> Tensor:
    """Clips of three plucked notes each, at random times, pitches and levels."""

    def between(low: float, high: float) -> Tensor:
        return low * (high / low) ** torch.rand(CLIPS, 3, 1)

    age = ((torch.arange(CLIP) - CLIP * (1.1 * torch.rand(CLIPS, 3, 1) - 0.2)) / rate).clamp(min=0)
    phase = 2 * math.pi * between(80, 2000) * age
    tone = (phase + between(0.1, 3) * phase.sin()).sin()
    tone += between(0.003, 0.5) * torch.randn_like(age) * (age > 0)
    return (between(0.03, 0.7) * (-age / between(0.02, 1)).exp() * tone).sum(1).clamp(-1, 1)


def pedal(sound: Tensor, rate: int) -> Tensor:
    """A compressor into an uneven overdrive, and a tone control at about 3 kHz. (length,)"""
    driven = (12 * compress(sound[None], rate)[0] + 0.3).tanh() - math.tanh(0.3)
    tone = (-2 * math.pi * 3000 / rate * torch.arange(256)).exp()
    return 0.5 * convolve(driven.float()[None, :, None], tone[None] / tone.sum()).flatten()


def own_takes(paths: Sequence[Path]) -> tuple[list[Take], int]:
    """Our pedal's, on up to CLIPS clips of these files, or else on notes of our own."""
    if not paths:
        clips, rate = notes(OWN_RATE), OWN_RATE
    else:
        sounds, (rate, *rates) = zip(*map(read_sound, paths), strict=True)
        if set(rates) - {rate}:
            raise DataError(f"--sound must have one sample rate, got {sorted({rate, *rates})}")
        sound = torch.from_numpy(np.concatenate(sounds))
        clips = sound[: len(sound) // CLIP * CLIP].view(-1, CLIP)
        clips = clips[clips.abs().amax(1) > SILENCE]
        if len(clips) < 2:
            raise DataError(
                f"--sound must have at least 2 clips of {CLIP} samples that are not silent, got "
                f"{len(clips)}"
            )
    dry = clips[torch.randperm(len(clips))[:CLIPS]].flatten()
    return [Take(dry, pedal(dry, rate))], rate
