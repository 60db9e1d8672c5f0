"""What the studies of `lagssm train` share. Peers take the place of a run's model, in its loop."""

import copy
import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

from lagssm_torch.classify import fitting
from lagssm_torch.classify.trained import Trained
from lagssm_torch.data.dataset import Series

WARM_UP, TIMED = 5, 30


def train_for(seconds: float, run: Trained, series: Sequence[Series]) -> None:
    """For as many epochs as fit, by the pace of a copy's first steps."""
    probe = fitting.loop_for(replace(run, model=copy.deepcopy(run.model)), series)
    times = [time.process_time() for _ in islice(probe.steps(), WARM_UP + TIMED)]
    epoch = (times[-1] - times[-1 - TIMED]) / TIMED * probe.steps_per_epoch
    recipe = replace(run.recipe, epochs=max(1, int(seconds / epoch)))
    for _ in fitting.loop_for(replace(run, recipe=recipe), series).steps():
        pass
    run.model.eval()


def parameters_of(run: Trained) -> int:
    return sum(each.numel() for each in run.model.parameters())
