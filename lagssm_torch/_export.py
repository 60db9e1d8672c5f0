"""Writes the file that the runtime loads. docs/runtime.md has the format."""

from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass
from typing import NamedTuple

from torch import nn

from . import _core
from ._nn.convert import real_number
from ._nn.stream_weights import stream_weights
from .checkpoint import File, write_whole


class Knob(NamedTuple):
    """An input that a player turns. Its `name`, its range from `least` to `most`, and its `usual` value."""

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
    model: nn.Module | Sequence[nn.Module],
    path: File,
    sample_rate: float,
    other_rates: Iterable[float] | None = None,
    *,
    about: About | None = None,
) -> None:
    """Writes a model as one file, which runs without torch. A crash leaves the old file whole.

    Args:
        model: a LagSSMModel, or anything else that a Stream takes. It is saved in float32.
        path: a path, or a file that is open for writing bytes.
        sample_rate: that of training, in Hz. Exact memories then run at any rate.
        other_rates: the rates at which any other memory can also run. By default they are the usual
            ones for audio, from 8 to 192 kHz.
        about: its name, its knobs and its levels, for a host.
    """
    if other_rates is not None:
        if not isinstance(other_rates, Iterable) or isinstance(other_rates, str):
            raise TypeError(f"other_rates must be a list of numbers, got {other_rates!r}")
        other_rates = [real_number("other_rates", rate) for rate in other_rates]
    if not isinstance(about, About | None):
        raise TypeError(f"about must be a lag.About, got {about!r}")
    data = _core.exported(
        stream_weights(model),
        real_number("sample_rate", sample_rate),
        other_rates,
        about and astuple(about),
    )
    write_whole(path, lambda file: file.write(data))
