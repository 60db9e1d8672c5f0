"""Fits an estimator into a given flash, by dropping its least useful memories and refitting."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._progress import log
from ..classify import estimator, fitting, training
from ..classify.labels import as_numbers
from ..classify.prediction import in_order_of
from ..classify.report import Report
from ..classify.trained import Trained
from ..data.dataset import Array, DataError, Series
from ..estimators import Bank

KEPT = 0.7  # of the memories in each round, since those that remain take over from their twins
SAMPLE = 500  # series that show each feature's spread


def _part(bank: Bank, kept: Array) -> Bank:
    own = {name: getattr(bank, name)[kept] for name in ("A", "B", "warm_ups")}
    own |= {name: getattr(bank, name).take(kept, 1) for name in ("mix", "C", "levels")}
    return bank._replace(**own)


def _most_that_fit(run: Trained, flash: int, flash_of: Callable[[Trained], int]) -> int:
    """Each memory takes as much as any other, so one and all of them give the line."""
    model, count = run.model, len(run.model.bank_.A)
    one = estimator.from_tensors(estimator.as_tensors(model), run.recipe.regress)
    one.bank_, one.coef_ = _part(model.bank_, np.arange(1)), model.coef_[:, ::count]
    least, most = flash_of(replace(run, model=one)), flash_of(run)
    if flash < least:
        raise ValueError(f"--flash is {flash}, but even one memory takes {least} bytes")
    return 1 + (flash - least - 4) * (count - 1) // (most - least) if flash > least + 4 else 1


def _uses(run: Trained, series: Sequence[Series]) -> Array:
    """How much each memory moves the scores."""
    model, windows = run.model, fitting.training_windows(run, series)
    rows = estimator.rows_for(model, windows[:: 1 + len(windows) // SAMPLE], bool(run.recipe.bands))
    count = len(model.bank_.A)
    features = model._features(model._new_series(rows)).reshape(len(rows), -1, count)
    coefficients = model.coef_.reshape(len(model.coef_), -1, count)
    return np.einsum("sfm,ofm->som", features, coefficients).var(0).sum(0)


def _score(report: Any) -> str:
    return f"{report.accuracy:.2%}" if isinstance(report, Report) else f"{report.error:.4g}"


def shrunk(run: Trained, flash: int, flash_of: Callable[[Trained], int], data: str) -> Trained:
    """The memories are chosen, and the cost is scored, on the run's own split."""
    count, found = _most_that_fit(run, flash, flash_of), training.read(data, run.hints, None)
    if not run.recipe.regress and list(found.classes) != list(run.classes):
        raise DataError(f"{data} has the classes {found.classes}, but the run has {run.classes}")
    values = as_numbers(found) if run.recipe.regress else None
    found = replace(found, series=run.prepared(in_order_of(run, found).series))
    ((seen, held, _),) = training.split_for(run, found)
    full = small = fitting.fit_estimator(run, seen, values, run.model.bank_)
    while (now := len(small.model.bank_.A)) > count:
        kept = np.sort(_uses(small, seen).argsort()[-max(count, int(KEPT * now)) :])
        small = fitting.fit_estimator(run, seen, values, _part(small.model.bank_, kept))
    before, after = (
        training.report_of(run, [fitting.scored(each, seen, held, values)], values)
        for each in (full, small)
    )
    measure = "error" if run.recipe.regress else "accuracy"
    log.info(
        f"kept {count} of {len(run.model.bank_.A)} memories: "
        f"held-out {measure} {_score(after)}, for {_score(before)} with all"
    )
    if not any(each.is_held_out for each in found.series):
        small = fitting.fit_estimator(run, seen + held, values, small.model.bank_)
    return replace(small, report=after)
