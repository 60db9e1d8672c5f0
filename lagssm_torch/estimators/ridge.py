"""Ridge regression, with the penalty that errs least when each row is left out in turn.

scikit-learn's RidgeCV gives the same answer, but on wide features it takes longer than making them.
"""

from typing import NamedTuple

import numpy as np

from .bank import Array

PENALTIES = np.logspace(-4, 1, 11)  # each times the number of features
UNJUDGED_PENALTY = 0.01  # where no row can be left out


class Ridge(NamedTuple):
    penalty: float
    coefficients: Array  # (outputs, features), for the features as they were given
    intercept: Array
    left_out: Array  # (count, outputs): each row's prediction from the others, or NaN if unjudged


def factors(mean: Array, spread: Array) -> Array:
    """Those that standardize. They are zero for features that vary by rounding alone."""
    return np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-5 * np.abs(mean))


def _principal_scores(features: Array, constant: Array) -> tuple[Array, Array]:
    """The eigenvalues of features featuresᵀ, and its eigenvectors times their square roots.

    The unit vector `constant` is taken out again, since float32 centres too coarsely.
    """
    if len(features) > features.shape[1]:
        precise = features - np.outer(constant, constant @ features)
        values, vectors = np.linalg.eigh(precise.T @ precise)
        return values.clip(0), precise @ vectors
    gram = (features @ features.T).astype(np.float64)
    gram -= np.outer(constant, constant @ gram)
    gram -= np.outer(gram @ constant, constant)
    values, vectors = np.linalg.eigh(gram)
    return values.clip(0), vectors * np.sqrt(values.clip(0))


def fit_ridge(
    features: Array, targets: Array, weights: Array | None = None, is_judged: Array | None = None
) -> Ridge:
    """Overwrites `features`, (count, features). `targets` is (count, outputs).

    `weights` are positive, with a mean of 1. Only the rows that are judged choose the penalty.
    """
    count = len(targets)
    roots = np.sqrt(np.ones(count) if weights is None else weights)[:, None]
    is_judged = np.ones(count, bool) if is_judged is None else is_judged
    mean = (
        features.mean(0, np.float64)
        if weights is None
        else np.einsum("i,ij->j", weights, features) / count
    )
    features -= mean.astype(features.dtype)
    if weights is not None:
        features *= roots.astype(features.dtype)
    factor = factors(mean, np.sqrt(np.einsum("ij,ij->j", features, features) / count))
    features *= factor
    values, scores = _principal_scores(features, roots[:, 0] / count**0.5)
    usual = np.average(targets, 0, weights)
    centred = roots * (targets - usual)
    squares, projected = scores**2, scores.T @ centred

    def errors(penalty: float) -> tuple[Array, Array]:
        """Of each row, when it is fitted and when it is left out, times the root of its weight."""
        inverse = 1 / (values + penalty)
        fitted = centred - scores @ (inverse[:, None] * projected)
        leverage = roots[:, 0] ** 2 / count + squares @ inverse
        return fitted, np.where(is_judged[:, None], fitted / (1 - leverage)[:, None], np.nan)

    shares = PENALTIES if is_judged.any() else np.array([UNJUDGED_PENALTY])
    penalties: list[float] = (shares * max(1, int(np.count_nonzero(factor)))).tolist()
    penalty = min(penalties, key=lambda penalty: float(np.nansum(errors(penalty)[1] ** 2)))
    fitted, left_out = errors(penalty)
    unit = np.abs(fitted).max(0).clip(1e-300)[:, None]  # so that float32 can hold any targets
    products = (fitted.T / unit).astype(features.dtype) @ features
    coefficients = unit / penalty * products * factor
    return Ridge(penalty, coefficients, usual - coefficients @ mean, targets - left_out / roots)
