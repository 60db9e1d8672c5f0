"""Writes the file that the runtime loads. docs/runtime.md has the format."""

from collections.abc import Iterable, Sequence

from torch import nn

from . import _core
from ._convert import real_number
from ._stream_weights import stream_weights
from .checkpoint import File, write_whole


def export(
    model: nn.Module | Sequence[nn.Module],
    path: File,
    sample_rate: float,
    other_rates: Iterable[float] | None = None,
) -> None:
    """Writes a model as one file, which runs without torch. A crash leaves the old file whole.

    Args:
        model: a LagSSMModel, or anything else that a Stream takes. It is saved in float32.
        path: a path, or a file that is open for writing bytes.
        sample_rate: that of training, in Hz. Exact memories then run at any rate.
        other_rates: the rates at which any other memory can also run. By default they are the usual
            ones for audio, from 8 to 192 kHz.
    """
    if other_rates is not None:
        if not isinstance(other_rates, Iterable) or isinstance(other_rates, str):
            raise TypeError(f"other_rates must be a list of numbers, got {other_rates!r}")
        other_rates = [real_number("other_rates", rate) for rate in other_rates]
    data = _core.exported(
        stream_weights(model), real_number("sample_rate", sample_rate), other_rates
    )
    write_whole(path, lambda file: file.write(data))
