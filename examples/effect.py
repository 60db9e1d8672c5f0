"""Trains a small model to imitate an amp or a pedal, and exports it for the runtime.

Give it recordings of what went in and what came out. Without any, it makes its own.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import soundfile
import torch
from classifier.data import DataError
from imitation.own_sound import CLIP, CLIPS, notes, pedal
from imitation.recordings import SILENCE, Take, paths_in, read_sounds, read_takes
from imitation.training import Recipe, absorb_levels, build_model, error_share, train, window_losses
from torch import Tensor

import lagssm_torch as lag

HELD_OUT = 0.1  # of each take, at its end
OWN_RATE = 48000


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    files: dict[str, Any] = {"type": Path, "nargs": "+", "default": []}
    parser.add_argument("--dry", **files, help="what went in: WAV files, or folders of them")
    parser.add_argument("--wet", **files, help="what came out, in the same order")
    parser.add_argument(
        "--delay", type=int, help="samples by which --wet is late; by default it is found"
    )
    parser.add_argument("--sound", **files, help="dry sound alone, for our own pedal to play")
    parser.add_argument("--channels", type=int, default=16)
    parser.add_argument("--depth", type=int, default=4)
    parser.add_argument("--size", type=int, default=2, help="the states in each channel")
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs/effect"))
    flags = parser.parse_args(arguments)
    for name in ("channels", "depth", "size", "steps"):
        if getattr(flags, name) < 1:
            parser.error(f"--{name} must be at least 1, got {getattr(flags, name)}")
    if bool(flags.dry) != bool(flags.wet) or (flags.dry and flags.sound):
        parser.error("give --dry with --wet, or --sound, or none of them")
    if flags.delay is not None and not flags.dry:
        parser.error("--delay needs --dry and --wet")
    return flags


def own_take(paths: list[Path]) -> tuple[Take, int]:
    """Our pedal's, on up to CLIPS clips of these files, or else on notes of our own."""
    if not paths:
        clips, rate = notes(OWN_RATE), OWN_RATE
    else:
        sounds, rate = read_sounds(paths)
        sound = torch.cat(sounds)
        clips = sound[: len(sound) // CLIP * CLIP].view(-1, CLIP)
        clips = clips[clips.abs().amax(1) > SILENCE]
        if len(clips) < 2:
            raise DataError(
                f"--sound must have at least 2 clips of {CLIP} samples that are not silent, "
                f"got {len(clips)}"
            )
    dry = clips[torch.randperm(len(clips))[:CLIPS]].flatten()
    return Take(dry, pedal(dry, rate)), rate


def split(take: Take) -> tuple[Take, Take]:
    """For training, and held out. Silence at the end would be no test, so it is left out."""
    end = int((take.dry.abs() >= 0.01 * take.dry.abs().max()).nonzero()[-1]) + 1
    end = max(end, min(len(take), CLIP))
    cut = round(end * (1 - HELD_OUT))
    return take[:cut], take[cut:end]


def joined(takes: list[Take]) -> Take:
    return Take(torch.cat([take.dry for take in takes]), torch.cat([take.wet for take in takes]))


def imitate(model: lag.LagSSMModel, sound: Tensor) -> Tensor:
    stream = lag.Stream(model)
    stream.reset(settled=True)
    return stream(sound[:, None])[:, 0]


def error_on(model: lag.LagSSMModel, parts: list[tuple[Take, Take]]) -> float:
    """On what was held out. The model first hears the second before it."""
    actual = [
        imitate(model, torch.cat([before.dry[-OWN_RATE:], held.dry]))[-len(held) :]
        for before, held in parts
    ]
    return float(error_share(torch.cat(actual), joined([held for _, held in parts]).wet))


def fit(parts: list[tuple[Take, Take]], flags: argparse.Namespace) -> lag.LagSSMModel:
    training = joined([part for part, _ in parts])
    levels = float(training.dry.std()), float(training.wet.std())
    if min(levels) < SILENCE:
        raise DataError("the recordings are silent until their last tenth, which is held out")
    parts = [(part.divided_by(*levels), held.divided_by(*levels)) for part, held in parts]
    model, recipe = build_model(flags.channels, flags.depth, flags.size), Recipe()
    losses = window_losses(model, [part for part, _ in parts], recipe)
    for step in train(model, losses, recipe, lambda done: done / flags.steps):
        if step % max(flags.steps // 10, 50) == 0:
            print(f"step {step}: held-out ESR {error_on(model, parts):.4f}", flush=True)
    absorb_levels(model, *levels)
    return model


def main(arguments: list[str] | None = None) -> None:
    flags = parse(arguments)
    torch.manual_seed(flags.seed)
    dry, wet, sound = map(paths_in, (flags.dry, flags.wet, flags.sound))
    samples = [
        flags.out / f"held-out-{name}.wav" for name in ("dry", "wet" if wet else "compressed")
    ]
    given = {path.resolve() for path in dry + wet + sound}
    for path in samples:
        if path.resolve() in given:
            raise DataError(f"--out {flags.out} would overwrite {path}, which is an input")
    if dry:
        takes, rate, delays = read_takes(dry, wet, flags.delay)
        for path, delay in zip(wet, delays, strict=True):
            print(f"{path} is late by {delay} samples")
    else:
        take, rate = own_take(sound)
        takes = [take]
    flags.out.mkdir(parents=True, exist_ok=True)

    parts = list(map(split, takes))
    model = fit(parts, flags)
    held = joined([held for _, held in parts])
    gain = (held.dry * held.wet).sum() / held.dry.square().sum()
    errors = torch.tensor([error_on(model, parts), error_share(gain * held.dry, held.wet)])
    ours, fixed = 10 * errors.log10()
    print(
        f"held-out error {ours:.1f} dB (ESR {errors[0]:.4f}); "
        f"the best fixed gain has {fixed:.1f} dB"
    )

    extras = {"rate": rate, "depth": flags.depth, "tanh": True}
    lag.save_checkpoint(
        model,
        flags.out / "checkpoint.pt",
        {name: torch.tensor(value) for name, value in extras.items()},
    )
    lag.export(model, flags.out / "effect.lagssm", sample_rate=rate)
    for path, wave in zip(samples, (held.dry, held.wet), strict=True):
        soundfile.write(path, wave.numpy(), rate, "FLOAT")
    print(f"wrote {flags.out}")


if __name__ == "__main__":
    try:
        main()
    except (DataError, OSError) as problem:
        sys.exit(f"error: {problem}")
