"""Writes a model as the file that the runtime loads, or as C."""

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from . import _core
from ._nn.convert import real_number
from ._nn.stream_weights import stream_weights
from .checkpoint import File, write_whole

if TYPE_CHECKING:
    from .embed.header import Cost


class Knob(NamedTuple):
    """An input that a player turns: its `name`, its `least` and `most`, and its `usual` value."""

    name: str
    least: float
    most: float
    usual: float


@dataclass(frozen=True)
class About:
    """What a model's file says of it. A number that is 0 is not known, or is no limit.

    Args:
        name: for a host to show.
        knobs: the model's last inputs. The runtime keeps them in range, and smooths their turns.
        level: of the dry sound in training, as its root mean square in dB of full scale.
        loudness: of the wet sound, likewise.
        input_limit: past this size, the runtime bends the sound toward a quarter more.
        output_limit: the same for the outputs.
        delay: the samples by which the wet recording was late, which the model leaves out.
    """

    name: str = ""
    knobs: Sequence[Knob] = ()
    level: float = 0.0
    loudness: float = 0.0
    input_limit: float = 0.0
    output_limit: float = 0.0
    delay: float = 0.0


def export(
    model: Any,
    path: File,
    sample_rate: float | None = None,
    other_rates: Iterable[float] | None = None,
    *,
    about: About | None = None,
) -> "Cost | None":
    """Writes a model as one file, which runs without torch. A crash leaves the old file whole.

    Args:
        model: a LagSSMModel, or anything else that a Stream takes. It is saved in float32.
            For C, a fitted LagClassifier or LagRegressor will do too.
        path: a path, or a file that is open for writing bytes. NAME.h gets C, with names that
            start with NAME. Any other gets the runtime's format.
        sample_rate: that of training, in Hz. The runtime needs it, and then runs exact memories at
            any rate.
        other_rates: the rates at which any other memory can also run. By default they are the usual
            ones for audio, from 8 to 192 kHz.
        about: its name, its knobs and its levels, for a host.

    Returns:
        For C, the flash, the RAM and the multiply-adds a sample that it takes.
    """
    if other_rates is not None:
        if not isinstance(other_rates, Iterable) or isinstance(other_rates, str):
            raise TypeError(f"other_rates must be a list of numbers, got {other_rates!r}")
        other_rates = [real_number("other_rates", rate) for rate in other_rates]
    if not isinstance(about, About | None):
        raise TypeError(f"about must be a lag.About, got {about!r}")
    if isinstance(path, str | os.PathLike) and Path(path).suffix.lower() == ".h":
        from .embed.models import Context, header_for

        rate = None if sample_rate is None else real_number("sample_rate", sample_rate)
        if rate is not None and not 0 < rate < math.inf:
            raise ValueError(f"sample_rate must be positive and finite, got {sample_rate}")
        if other_rates:
            raise ValueError(f"other_rates is for the runtime's format, got {other_rates} for C")
        return header_for(model, Context(rate, about=about)).write(Path(path))
    data = _core.exported(
        stream_weights(model),
        real_number("sample_rate", sample_rate),
        other_rates,
        about and astuple(about),
    )
    write_whole(path, lambda file: file.write(data))
    return None
