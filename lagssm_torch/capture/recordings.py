"""Reads pairs of dry and wet recordings, and refuses those that would give a poor model."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from .._progress import progress
from ..data import sound
from ..data.dataset import Array, DataError
from ..data.folders import files_in
from ..data.header import read_table
from ..data.schema import Hints
from ..data.table import key
from .options import Sources
from .takes import Take

SILENCE = 1e-4
LEAST_SAMPLES = 16384
MOST_CLIPPED = 1e-3  # of the samples


class Pair(NamedTuple):
    dry: Path
    wet: Path
    knobs: dict[str, float]


def paths_in(sources: Sequence[Path]) -> list[Path]:
    """Folders stand for their sound files, in order of name."""
    paths: list[Path] = []
    for source in sources:
        if not source.exists():
            raise DataError(f"{source} does not exist")
        found = (
            [each for each in files_in(source) if each.suffix.lower() in sound.SUFFIXES]
            if source.is_dir()
            else [source]
        )
        if not found:
            raise DataError(f"{source} has no sound files")
        paths += found
    return paths


def _listed(path: Path) -> list[Pair]:
    """Its files lie beside it, unless their paths are whole."""
    table = read_table(paths_in([path])[0], Hints(header="yes")).renamed(["dry", "wet"])
    if not {"dry", "wet"} <= set(table.cells.columns):
        raise DataError(
            f"{path} has the columns {table.cells.columns}, expected dry, wet, and one for each "
            "knob"
        )
    names = [name for name in table.cells.columns if name not in ("dry", "wet", "column 1")]
    values = table.numbers(names, table.decimal(names, None))
    for row, column in np.argwhere(np.isnan(values))[:1]:
        raise DataError(f"{table.place(row)} has no value for the knob {names[column]!r}")
    pairs = []
    for row, own in enumerate(zip(table.text("dry"), table.text("wet"), strict=True)):
        dry, wet = (path.parent / name.replace("\\", "/") for name in own)
        for missing in [each for each in (dry, wet) if not each.is_file()][:1]:
            raise DataError(f"{table.place(row)} names {missing}, which is not a file")
        pairs.append(Pair(dry, wet, dict(zip(names, values[row].tolist(), strict=True))))
    return pairs


def pairs_in(
    dry: Sequence[Path], wet: Sequence[Path], takes: Path | None, prefix: str
) -> list[Pair]:
    if takes and (dry or wet):
        raise ValueError(f"give {prefix}takes, or {prefix}dry with {prefix}wet, not both")
    if takes:
        return _listed(takes)
    dry, wet = paths_in(dry), paths_in(wet)
    if len(dry) != len(wet):
        raise DataError(
            f"{prefix}dry has {len(dry)} files, but {prefix}wet has {len(wet)}; expected pairs"
        )
    return [Pair(*own, {}) for own in zip(dry, wet, strict=True)]


def live_channel(path: Path, channel: int | None, flag: str) -> tuple[Array, int]:
    """The one that is named, or else the only one with a sound of its own."""
    samples, rate = sound.read_channels(path)
    if channel is None and samples.shape[1] > 1:
        some = samples[:: 1 + len(samples) // 2**20]
        levels = some.std(0)
        channel = int(levels.argmax()) + 1
        for other in np.flatnonzero(levels > max(0.02 * levels.max(), SILENCE)):
            if np.corrcoef(some[:, other], some[:, channel - 1])[0, 1] < 0.999:
                raise DataError(
                    f"{path} has different sounds in its channels; give {flag} 1 or {flag} 2"
                )
    return sound.one_channel(path, samples, channel or 1, flag), rate


def _refuse_clipping(path: Path, wave: Array) -> None:
    """A file of floats can pass full scale unharmed, so the samples must also lie flat there."""
    least, most = wave.min(), wave.max()
    flat = sum(
        np.count_nonzero(np.abs(wave - end) < 1e-4) for end in (least, most) if abs(end) > 0.98
    )
    if flat > MOST_CLIPPED * len(wave):
        raise DataError(
            f"{path} has {flat / len(wave):.1%} of its samples at full scale. Record it more "
            "quietly, or give --allow-clipping"
        )


def read_takes(
    pairs: Sequence[Pair], knobs: Sequence[str], sources: Sources
) -> tuple[list[Take], int]:
    """As they were recorded, and the one rate that they all have."""
    takes, first = [], None
    for pair in progress(pairs, "reading", len(pairs)):
        waves = []
        for path, channel, side in (
            (pair.dry, sources.dry_channel, "dry"),
            (pair.wet, sources.wet_channel, "wet"),
        ):
            wave, rate = live_channel(path, channel, f"--{side}-channel")
            first = first or (path, rate)
            if rate != first[1]:
                raise DataError(
                    f"mixed sample rates: {path} has {rate} Hz, but {first[0]} has {first[1]} Hz"
                )
            if len(wave) < LEAST_SAMPLES or torch.from_numpy(wave).std() < SILENCE:
                raise DataError(
                    f"{path} must have at least {LEAST_SAMPLES} samples, and not be silent"
                )
            waves.append(wave)
        if np.array_equal(waves[0], waves[1]):
            raise DataError(
                f"{pair.wet} has the same sound as {pair.dry}, expected what the effect made of it"
            )
        if not sources.allow_clipping:
            _refuse_clipping(pair.wet, waves[1])
        own = {key(name): value for name, value in pair.knobs.items()}
        if missing := [name for name in knobs if key(name) not in own]:
            raise DataError(f"{pair.wet} has no setting of {missing}; list it in --test-takes")
        setting = tuple(own[key(name)] for name in knobs)
        takes.append(
            Take(
                torch.from_numpy(waves[0]),
                torch.from_numpy(waves[1]),
                setting,
                f"{pair.wet} and {pair.dry}",
            )
        )
    return takes, first[1] if first else 0
