"""The job of `lagssm capture`: check the recordings, train, export, and give a verdict."""

import copy
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._export import About, Knob
from .._options import flag, refuse_unknown
from .._progress import log, progress, shown
from .._runs import SECONDS_BETWEEN_CHECKPOINTS, RunFolder, decoded, encoded, interruptions
from ..data.dataset import DataError
from . import alignment, fitting, own_sound, verdict
from .captured import Captured
from .options import Session, Shape, Sources
from .playing import Player
from .recordings import LEAST_SAMPLES, SILENCE, pairs_in, paths_in, read_takes
from .running import write_wav
from .takes import Take, joined

HEADROOM = 1.25  # over the loudest dry sample, before the runtime limits the input
MODEL = "effect.lagssm"
RECIPE = fitting.Recipe(alias_weight=0.01, least_dt=1 / fitting.Recipe.warm_up)
SOUNDS = ("held-out-dry.wav", "held-out-wet.wav", "held-out-compressed.wav", "imitated.wav")


def split(take: Take) -> tuple[Take, Take]:
    """For training, and about a tenth that is held out.

    That starts at a quiet moment, since it is played from rest. It leaves out a silent end.
    """
    is_loud = take.dry.abs() >= 0.01 * take.dry.abs().max()
    end = max(len(take) - int(is_loud.flip(0).byte().argmax()), min(len(take), LEAST_SAMPLES))
    first, block = round(0.88 * end), 256
    energies = (
        take.wet[first : first + max(end // 25, block)].unfold(0, block, block).square().sum(1)
    )
    cut = first + block * (int(energies.argmin()) + 1)
    return take[:cut], take[cut:end]


def _gathered(sources: Sources, out: Path) -> tuple[list[Take], list[Take], list[Knob], int]:
    """The takes for training, those to score on, the knobs and the sample rate."""
    pairs = pairs_in(sources.dry, sources.wet, sources.takes, "--")
    tests = pairs_in(sources.test_dry, sources.test_wet, sources.test_takes, "--test-")
    if (pairs and sources.sound) or (not pairs and (tests or sources.delay is not None)):
        raise ValueError("give --dry with --wet, or --takes, or --sound alone, or none of them")
    given = {
        path.resolve()
        for path in paths_in(sources.sound) + [path for pair in pairs + tests for path in pair[:2]]
    }
    for name in SOUNDS:
        if (out / name).resolve() in given:
            raise DataError(f"--out {out} would overwrite {out / name}, which is an input")
    settings = {
        name: [pair.knobs[name] for pair in pairs] for name in (pairs[0].knobs if pairs else ())
    }
    knobs = [
        Knob(name, min(own), max(own), float(np.median(own)))
        for name, own in settings.items()
        if min(own) < max(own)
    ]
    if not pairs:
        takes, rate = own_sound.own_takes(paths_in(sources.sound))
    else:
        takes, rate = read_takes(pairs + tests, [knob.name for knob in knobs], sources)
        takes = (
            alignment.lined_up(takes, rate)
            if sources.delay is None
            else [take.without_delay(sources.delay) for take in takes]
        )
    for pair, take in zip(pairs + tests, takes, strict=False):
        log.info(f"{shown(str(pair.wet))} is late by {take.delay} samples")
        if len(take) < LEAST_SAMPLES:
            raise DataError(
                f"at a delay of {take.delay}, {take.name} share {len(take)} samples; expected "
                f"{LEAST_SAMPLES}"
            )
        for knob, value in zip(knobs, take.knobs, strict=True):
            if not knob.least <= value <= knob.most:
                raise DataError(
                    f"{pair.wet} has {knob.name} at {value:g}, expected {knob.least:g} to "
                    f"{knob.most:g}, as in training"
                )
    if tests:
        return takes[: len(pairs)], takes[len(pairs) :], knobs, rate
    training, held = map(list, zip(*map(split, takes), strict=True))
    return training, held if knobs else [joined(held)], knobs, rate


def _level(waves: Sequence[Tensor]) -> float:
    return math.sqrt(
        sum(float(part.square().sum()) for wave in waves for part in wave.split(2**20))
        / sum(map(len, waves))
    )


def _peak(waves: Sequence[Tensor]) -> float:
    return max(max(float(wave.max()), -float(wave.min())) for wave in waves)


def _train(
    takes: list[Take],
    held: list[Take],
    start: Captured,
    shape: Shape,
    saved: Mapping[str, Tensor],
    save: Callable[[Captured, dict[str, Tensor]], None],
) -> Captured:
    """`start` has the untrained model, which hears signals with a spread of about 1."""
    model, knobs = start.model, start.about.knobs if start.about else []
    levels = (
        _level([take.dry for take in takes]),
        _level([take.wet for take in takes]) * alignment.polarity(takes),
    )
    if min(map(abs, levels)) < SILENCE:
        raise DataError("the recordings are silent until their last tenth, which is held out")
    scaling = fitting.Scaling(*levels, knobs)
    trainer = fitting.Trainer(model, RECIPE)
    steps, seconds = (trainer.restore(saved), float(saved["seconds"])) if saved else (0, 0.0)
    started, saved_at, told = time.process_time() - seconds, time.perf_counter(), 0.0

    def done(steps: int) -> float:
        return (
            (time.process_time() - started) / (60 * shape.minutes)
            if shape.minutes
            else steps / shape.steps
        )

    def snapshot() -> Captured:
        own = replace(start, model=scaling.absorbed(copy.deepcopy(model)).eval())
        save(own, trainer.tensors() | {"seconds": torch.tensor(time.process_time() - started)})
        return own

    losses = fitting.window_losses(model, takes, trainer.recipe, scaling, (shape.seed, steps))
    with interruptions() as asked:
        first = int(100 * min(done(steps), 1))
        for _ in progress(range(first, 100), "training", 100, first):
            for _ in trainer.steps(losses, done, min(done(steps) + 0.01, 1)):
                if asked.is_set():
                    break
            if asked.is_set():
                break
            steps = trainer.count
            if done(steps) - told >= 0.1 and steps >= 50:
                told = done(steps)
                log.info(
                    f"step {steps}: held-out ESR "
                    f"{fitting.error_on(scaling.absorbed(copy.deepcopy(model)), held):.4f}"
                )
            if time.perf_counter() - saved_at > SECONDS_BETWEEN_CHECKPOINTS:
                snapshot()
                saved_at = time.perf_counter()
        return snapshot()


def _judge(captured: Captured, held: list[Take], out: Path, is_recorded: bool) -> Captured:
    player = Player(out / MODEL)
    imitations = [verdict.imitation(player, take) for take in held]
    for take, own in zip(held, imitations, strict=True) if len(held) > 1 else ():
        log.info(f"ESR {verdict.error_of([own], [take]):.4f} on {shown(take.name)}")
    error, whole = verdict.error_of(imitations, held), joined(held)
    gain = (whole.dry * whole.wet).sum() / whole.dry.square().sum()
    fixed = verdict.error_of([(gain * whole.dry).numpy()], [whole])
    log.info(
        f"held-out error {10 * math.log10(error):.1f} dB (ESR {error:.4f}); the best fixed gain "
        f"has {10 * math.log10(fixed):.1f} dB"
    )
    names = SOUNDS[0], SOUNDS[1 if is_recorded else 2], SOUNDS[3]
    for name, wave in zip(
        names, (held[0].dry.numpy(), held[0].wet.numpy(), imitations[0]), strict=True
    ):
        write_wav(out / name, wave, captured.sample_rate)
    aliases = verdict.draw(out / MODEL, held[0], imitations[0], out / "verdict.png")
    log.info(
        "aliases: " + ", ".join(f"{level:.0f} dB at {factor}x" for factor, level in aliases.items())
    )
    setting = "".join(f" {value:g}" for value in held[0].knobs)
    log.info(
        f"wrote {out}; imitated.wav is from: lagssm run {out / MODEL} {out / SOUNDS[0]} "
        f"OUT.wav{setting}"
    )
    return replace(captured, error=error, aliases=aliases)


def capture(given: Mapping[str, Any]) -> Captured:
    refuse_unknown(given, Sources, Shape, Session)
    session, saved = Session.among(given), dict[str, Tensor]()
    if session.resume:
        saved = dict(Captured.load(session.out)[1])
        if "options" not in saved:
            raise ValueError(f"{session.out} holds no state of training, so it cannot be resumed")
        before = decoded(saved["options"])
        for name, value in asdict(Shape.among(before | dict(given))).items():
            if value != before[name]:
                raise ValueError(f"{flag(name)} is {value}, but the run has {before[name]}")
        given = before | dict(given)
    sources, shape, name = (
        Sources.among(given),
        Shape.among(given),
        given.get("name") or session.out.resolve().name,
    )
    sizes = shape.sizes
    folder = RunFolder(session.out, session.resume)
    torch.manual_seed(shape.seed)
    takes, held, knobs, rate = _gathered(sources, session.out)
    dry, wet = [take.dry for take in takes], [take.wet for take in takes]
    level, loudness = (20 * math.log10(max(_level(side), 1e-10)) for side in (dry, wet))
    about = About(
        str(name), knobs, level, loudness, HEADROOM * _peak(dry), _peak(wet), takes[0].delay
    )
    places = {key: _resolved(value) for key, value in asdict(sources).items()}
    options = encoded(places | asdict(shape) | {"name": name})

    def save(captured: Captured, state: dict[str, Tensor]) -> None:
        folder.save(captured.model, captured.extras() | state | {"options": options})
        captured.export(session.out / MODEL)

    start = Captured(fitting.build_model(*sizes, knobs=len(knobs), rate=rate), rate, about)
    return _judge(
        _train(takes, held, start, shape, saved, save),
        held,
        session.out,
        bool(sources.dry or sources.takes),
    )


def _resolved(value: Any) -> Any:
    """So that a run can go on from another folder."""
    return (
        list(map(_resolved, value))
        if isinstance(value, tuple)
        else value.resolve()
        if isinstance(value, Path)
        else value
    )
