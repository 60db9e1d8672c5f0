"""The options of a capture."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from .._options import (
    Options,
    integer,
    one_of,
    option,
    paths,
    positive,
    switch,
    whole_from_0,
    whole_from_1,
)

QUALITIES = {"standard": (16, 5, 2, 0), "high": (16, 7, 2, 2), "best": (24, 9, 2, 2)}
"""The channels, blocks, states and ringing blocks of each."""


@dataclass(frozen=True)
class Sources(Options):
    """The recordings. Without any, it makes up notes and a pedal."""

    dry: Sequence[Path] = option((), paths, "what went in: sound files, or folders of them")
    wet: Sequence[Path] = option((), paths, "what came out, in the same order")
    takes: Path | None = option(None, Path, "a table of dry, wet, and a column for each knob")
    test_dry: Sequence[Path] = option((), paths, "to score on; else the last tenth is held out")
    test_wet: Sequence[Path] = option((), paths, "what came out of those")
    test_takes: Path | None = option(None, Path, "or a table of them, with the knobs")
    delay: int | None = option(None, integer, "samples by which wet is late; else it is found")
    dry_channel: int | None = option(None, whole_from_1, "if a file has several that differ")
    wet_channel: int | None = option(None, whole_from_1, "likewise")
    allow_clipping: bool = option(False, switch, "take wet sound that lies at full scale")
    sound: Sequence[Path] = option((), paths, "dry sound alone, for the made-up pedal to play")


@dataclass(frozen=True)
class Shape(Options):
    """The model."""

    quality: str = option("standard", one_of(*QUALITIES), "for 0.4%, 0.8% and 1.4% of a core")
    channels: int | None = option(None, whole_from_1, "in place of that quality's")
    depth: int | None = option(None, whole_from_1, "likewise, the blocks")
    size: int | None = option(None, whole_from_1, "likewise, the states in each channel")
    ringing: int | None = option(
        None, whole_from_0, "likewise, last blocks that ring, as a cabinet does"
    )
    steps: int = option(10_000, whole_from_1, "of training")
    minutes: float | None = option(None, positive, "of processor time, in place of --steps")
    seed: int = option(0, integer, "for the weights and the order of the sound")

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        channels, depth, size, ringing = QUALITIES[self.quality]
        depth, size = self.depth or depth, self.size or size
        ringing = min(ringing, depth // 2) if self.ringing is None else self.ringing
        if ringing >= depth or (ringing and size % 2):
            raise ValueError(
                f"{ringing} ringing blocks need more blocks and an even --size, got --depth "
                f"{depth} and --size {size}; or give --ringing 0"
            )
        return self.channels or channels, depth, size, ringing


@dataclass(frozen=True)
class Session(Options):
    """The run."""

    out: Path = option(Path("runs/effect"), Path, "the run's folder")
    name: str | None = option(None, str, "for the model's file; by default, the folder's")
    resume: bool = option(False, switch, "go on with the run in --out")
