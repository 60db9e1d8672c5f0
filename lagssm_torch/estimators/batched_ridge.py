"""The same ridge for any number of rows, in memory that depends on the number of features alone.

Batches are summed into the normal equations, which LAPACK solves. A sample of the rows is then left
out in turn, to choose the penalty.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from .._progress import progress
from .bank import Array
from .ridge import PENALTIES, Ridge, factors

BATCH, JUDGED = 2048, 1500
FIRST_PENALTY = 6  # its place among PENALTIES


def _downhill(error: Callable[[int], float]) -> int:
    """Each try is a factorisation, so it walks from a usual penalty to the nearest minimum."""
    best = FIRST_PENALTY
    for step in (1, -1):
        while 0 <= best + step < len(PENALTIES) and (
            np.isinf(error(best)) or error(best + step) < error(best)
        ):
            best += step
        if best != FIRST_PENALTY:
            break
    return best


def fit_in_batches(
    features_of: Callable[[Array], Array], targets: Array, weights: Array, is_judged: Array
) -> Ridge:
    """`features_of` gives those of some rows, in float32. The rest is as for `fit_ridge`."""
    count, usual = len(targets), np.average(targets, 0, weights)
    unit = np.abs(targets - usual).max(0).clip(1e-300)  # so that float32 can hold any targets
    roots = np.sqrt(weights, dtype=np.float32)[:, None]
    centred = (roots * (targets - usual) / unit).astype(np.float32)
    chances = weights * (is_judged if is_judged.any() else 1)
    size = min(JUDGED, int(np.count_nonzero(chances)))
    judged = np.random.default_rng(0).choice(count, size, replace=False, p=chances / chances.sum())
    sample = features_of(judged)
    shift, width = sample.mean(0), sample.shape[1]

    gram = np.zeros((width, width), np.float32, order="F")
    cross, total = np.zeros((width, targets.shape[1])), np.zeros(width)
    batches = np.array_split(np.arange(count), -(-count // BATCH))
    for rows in progress(batches, "batches of series", len(batches)):
        features = features_of(rows)
        features -= shift
        features *= roots[rows]
        gram = blas.ssyrk(1.0, features.T, 1.0, gram, lower=True, overwrite_c=True)
        cross += features.T @ centred[rows]
        total += roots[rows, 0] @ features
    gram = blas.ssyr(-count, total / count, lower=True, a=gram, overwrite_a=True)
    mean = shift + total / count
    factor = factors(mean, np.sqrt(gram.diagonal().clip(0) / count))
    gram *= factor
    gram *= factor[:, None]
    cross = (cross * factor[:, None]).astype(np.float32)
    sample = (sample - mean.astype(np.float32)) * factor * roots[judged]
    penalties, workspace = PENALTIES * max(1, int(np.count_nonzero(factor))), np.empty_like(gram)

    @cache
    def solved(place: int) -> tuple[Array, Array]:
        """The coefficients, and the errors of the judged rows when each is left out."""
        workspace[:] = gram
        np.fill_diagonal(workspace, gram.diagonal() + penalties[place])
        lower, failed = linalg.lapack.spotrf(workspace, lower=True, clean=False, overwrite_a=True)
        if failed:  # float32 cannot hold so small a penalty
            return cross, np.full_like(centred[judged], np.inf)
        coefficients = linalg.cho_solve((lower, True), cross, check_finite=False)
        whitened = linalg.solve_triangular(lower, sample.T, lower=True, check_finite=False)
        leverage = weights[judged] / count + np.einsum("ij,ij->j", whitened, whitened)
        return coefficients, (centred[judged] - sample @ coefficients) / (1 - leverage)[:, None]

    best = _downhill(lambda place: float(np.square(solved(place)[1] / roots[judged]).sum()))
    coefficients, left_out = (
        unit[:, None] * solved(best)[0].T * factor,
        np.full(targets.shape, np.nan),
    )
    left_out[judged] = targets[judged] - unit * solved(best)[1] / roots[judged]
    return Ridge(float(penalties[best]), coefficients, usual - coefficients @ mean, left_out)
