"""Fits a run's model to some prepared series, and scores it on others."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .._progress import progress
from .._runs import SECONDS_BETWEEN_CHECKPOINTS, interruptions
from ..data.dataset import UNLABELLED, Array, Series
from ..estimators import Bank
from ..estimators.series import refuse_fill_values
from . import estimator, inputs, recordings
from .batches import Batches
from .building import build_network
from .loop import Run
from .recipe import epochs_for
from .report import Outcomes, outcomes_of
from .trained import Trained, with_places

MOST_SCORES = 20  # on the curve of a run


def is_first_rank() -> bool:
    """Under torchrun, that one alone prints and saves."""
    return "WORLD_SIZE" not in os.environ or os.environ.get("RANK", "0") == "0"


def labels_in(series: Sequence[Series]) -> Array:
    labels = np.concatenate([np.atleast_1d(each.label) for each in series])
    return labels[labels != UNLABELLED]


def training_windows(run: Trained, series: Sequence[Series]) -> Sequence[Series]:
    """Labelled ones that overlap by half, if it cuts recordings; and else the series themselves."""
    if not (size := run.recipe.window):
        return series
    cut = (window for piece in series for _, window in recordings.windows(piece, size, size // 2))
    return [window for window in cut if window.label != UNLABELLED]


def fit_estimator(
    run: Trained, series: Sequence[Series], values: Array | None, bank: Bank | None = None
) -> Trained:
    """`values` has the number of each class, if it regresses. Without a `bank`, it draws one."""
    series = training_windows(run, series)
    model, labels = estimator.unfitted(series, run.recipe), labels_in(series)
    if bank:
        model._given_bank, model.n_memories = bank, len(bank.A)
    with with_places(series):
        rows = estimator.rows_for(model, series, bool(run.recipe.bands))
        return replace(run, model=model.fit(rows, labels if values is None else values[labels]))


def new_network(run: Trained, series: Sequence[Series]) -> Trained:
    with with_places(series):
        refuse_fill_values([each.values for each in series])
    span = max(len(each.values) for each in series)
    model = build_network(
        run.recipe, run.feature_count, len(run.classes), run.labels_rows, span, run.sample_rate
    )
    if not run.recipe.bands:
        model.standardise_for(
            torch.from_numpy(np.concatenate([each.values for each in series])), None
        )
    return replace(run, model=model)


def loop_for(run: Trained, series: Sequence[Series]) -> Run:
    recipe = run.recipe
    with with_places(series):
        ragged = inputs.examples_of(series, run.model, run.spacing)
    examples: Batches = ragged
    if recipe.crop:
        examples = recordings.Crops(
            ragged.waves,
            [each.label for each in series],
            recipe.augment,
            recipe.crop,
        )
    kind = "recordings" if run.labels_rows else "sound" * bool(recipe.bands)
    epochs = recipe.epochs or epochs_for(kind, len(examples), recipe.batch_size)
    loop = Run(
        run.model.train(),
        examples,
        epochs,
        recipe.batch_size,
        recipe.rate,
        recipe.seed,
        recipe.smoothing,
        recipe.timing_share,
    )
    if recipe.class_weight:
        counts = np.bincount(labels_in(series), minlength=len(run.classes)).clip(1)
        loop.class_weights = torch.tensor(counts.mean() / counts).to(run.model.center)
    return loop


def scored(
    run: Trained,
    training: Sequence[Series],
    held_out: Sequence[Series],
    values: Array | None = None,
    fold: int = 0,
) -> Outcomes:
    labels, outputs = labels_in(training), run.outputs(held_out)
    if values is not None:
        return outcomes_of(
            held_out, [each[..., 0] for each in outputs], values[labels].mean(), fold
        )
    return outcomes_of(
        held_out, [each.argmax(-1) for each in outputs], int(np.bincount(labels).argmax()), fold
    )


def train_network(
    run: Trained,
    training: Sequence[Series],
    held_out: Sequence[Series],
    save: Callable[[Mapping[str, Tensor]], None],
    saved: Mapping[str, Tensor] | None = None,
    stop_after: int | None = None,
) -> tuple[list[float], list[list[float]]]:
    """Goes on from what was `saved`. Returns the losses, and some steps with their accuracies."""
    loop, scores, leads = loop_for(run, training), [], is_first_rank()
    if saved:
        loop.restore(saved)
        scores = saved["scores"].tolist()
    period = loop.steps_per_epoch * max(1, loop.total // loop.steps_per_epoch // MOST_SCORES)
    saved_at = time.perf_counter()
    with interruptions() as asked:
        for _ in progress(loop.steps(), "steps", loop.total, len(loop.losses)):
            step = len(loop.losses)
            pauses = asked.is_set() or step >= min(stop_after or loop.total, loop.total)
            if leads and (step % period == 0 or pauses) and not asked.is_set():
                outcomes = scored(run, training, held_out)
                scores.append([step, float((outcomes.wanted == outcomes.given).mean())])
            if leads and (pauses or time.perf_counter() - saved_at > SECONDS_BETWEEN_CHECKPOINTS):
                save(loop.tensors() | {"scores": torch.tensor(scores, dtype=torch.float64)})
                saved_at = time.perf_counter()
            if pauses:
                break
    if dist.is_initialized():
        dist.barrier()  # a gloo thread that is still freeing a tensor at exit aborts the process
    run.model.eval()
    return loop.losses, scores
