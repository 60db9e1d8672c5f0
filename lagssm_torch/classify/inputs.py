"""From series to what a network takes: float32, with nothing missing."""

from collections.abc import Sequence

import numpy as np
import torch

from ..data.dataset import DataError, Series
from ..estimators.series import evenly_spaced, refuse_far_values, without_gaps
from .batches import Ragged
from .labeller import RowLabeller
from .network import Standardised
from .recordings import is_even, with_steps


def examples_of(series: Sequence[Series], model: Standardised, spacing: float | None) -> Ragged:
    """Whole series are read at even times, as the estimator's are, if the run has a `spacing`."""
    center, spread = model.center.cpu().numpy(), model.spread.cpu().numpy()
    waves = []
    for at, each in enumerate(series):
        if np.nanmax(np.abs(each.values)) > np.finfo(np.float32).max:
            raise DataError(f"{each.place} has a value beyond float32")
        refuse_far_values(at, each.values, center, spread)
        if isinstance(model, RowLabeller):
            waves.append(with_steps(each, spacing, center))
        else:
            values = without_gaps(each.values)
            if each.times is not None and spacing and not is_even(each, spacing):
                values = evenly_spaced(
                    at, each.times - each.times[0], each.values, spacing, len(values)
                )
            values = (
                np.where(np.isnan(values), center, values) if values is not each.values else values
            )
            waves.append(torch.from_numpy(np.require(values, np.float32, "W")))
    return Ragged(waves, torch.tensor([np.max(each.label) for each in series]).long())
