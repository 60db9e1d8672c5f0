"""The options of `lagssm export`."""

from dataclasses import dataclass

from .._options import Options, option, positive, whole_from_1


@dataclass(frozen=True)
class Export(Options):
    """The file."""

    flash: int | None = option(
        None, whole_from_1, "bytes that it may take; an estimator is shrunk to fit"
    )
    data: str | None = option(None, str, "to shrink it on, if the run's own has moved")
    sample_rate: float | None = option(
        None, positive, "of the device, for sound; by default, training's"
    )
