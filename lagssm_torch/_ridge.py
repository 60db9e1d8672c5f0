"""Ridge regression, with the penalty that errs least when each row is left out in turn.

scikit-learn's RidgeCV gives the same answer, but on wide features it takes longer than making them.
"""

from typing import NamedTuple

import numpy as np

from ._bank import Array

PENALTIES = np.logspace(-4, 1, 11)  # each times the number of features


class Ridge(NamedTuple):
    penalty: float
    coefficients: Array  # (outputs, features), for the features as they were given
    intercept: Array
    left_out: Array  # (count, outputs): the prediction for each row from all the others


def _standardize(features: Array) -> tuple[Array, Array]:
    """In place. Returns the means, and the factors, which are zero for constant features."""
    mean = features.mean(0, np.float64)
    features -= mean.astype(features.dtype)
    spread = np.sqrt(np.einsum("ij,ij->j", features, features) / len(features))
    varies = spread > 1e-5 * np.abs(mean)  # by more than rounding
    factor = np.divide(1, spread, out=np.zeros_like(spread), where=varies)
    features *= factor
    return mean, factor


def _principal_scores(features: Array) -> tuple[Array, Array]:
    """The eigenvalues of features featuresᵀ, and its eigenvectors times their square roots."""
    if len(features) > features.shape[1]:
        precise = features - features.mean(0, np.float64)
        values, vectors = np.linalg.eigh(precise.T @ precise)
        return values.clip(0), precise @ vectors
    gram = (features @ features.T).astype(np.float64)
    gram -= gram.mean(0)  # again, since float32 centres too coarsely for the smallest penalty
    gram -= gram.mean(1, keepdims=True)
    values, vectors = np.linalg.eigh(gram)
    return values.clip(0), vectors * np.sqrt(values.clip(0))


def fit_ridge(features: Array, targets: Array) -> Ridge:
    """Overwrites `features`, (count, features). `targets` is (count, outputs)."""
    mean, factor = _standardize(features)
    values, scores = _principal_scores(features)
    centred = targets - targets.mean(0)
    squares, projected = scores**2, scores.T @ centred

    def errors(penalty: float) -> tuple[Array, Array]:
        """Of each row, when it is fitted and when it is left out."""
        inverse = 1 / (values + penalty)
        fitted = centred - scores @ (inverse[:, None] * projected)
        leverage = 1 / len(targets) + squares @ inverse
        return fitted, fitted / (1 - leverage)[:, None]

    penalties: list[float] = (PENALTIES * max(1, int(np.count_nonzero(factor)))).tolist()
    penalty = min(penalties, key=lambda penalty: float(np.square(errors(penalty)[1]).sum()))
    fitted, left_out = errors(penalty)
    unit = np.abs(fitted).max(0).clip(1e-300)[:, None]  # so that float32 can hold any targets
    products = (fitted.T / unit).astype(features.dtype) @ features
    coefficients = unit / penalty * products * factor
    return Ridge(penalty, coefficients, targets.mean(0) - coefficients @ mean, targets - left_out)
