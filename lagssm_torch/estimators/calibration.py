"""From the ridge's scores to probabilities, by a softmax that is fitted to series left out."""

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import log_softmax

from .bank import Array

USUAL_SHARPNESS = 4.0


def calibrate(left_out: Array, labels: Array, weights: Array | None) -> tuple[float, Array]:
    """The factor on the scores, and an offset for each class's.

    With more features than series, a ridge fits every series whatever its weight. So weights act
    here, by moving the offsets. Without them those are zero.
    """
    classes, is_judged = left_out.shape[1], ~np.isnan(left_out[:, 0])
    scores, own = left_out[is_judged], labels[is_judged]
    counts = np.bincount(own, minlength=classes)
    # Laplace's rule of succession keeps a few series, all of them right, from giving certainty.
    wanted = (len(own) * (own[:, None] == np.arange(classes)) + 1) / (len(own) + classes)
    if weights is not None:  # the judged series of a class stand for all of it
        means = np.bincount(labels, weights) / np.bincount(labels)
        judged = np.bincount(own, weights[is_judged], classes)[own]
        shares = weights[is_judged] / judged * np.bincount(labels)[own] * len(own) / len(labels)
        wanted *= shares[:, None] * means

    def loss(power: float, offsets: Array | float = 0.0) -> float:
        prior = (counts == 0).sum() / 2 * (power - np.log(USUAL_SHARPNESS)) ** 2
        return float(prior - (wanted * log_softmax(np.exp(power) * scores + offsets, 1)).sum())

    power = minimize_scalar(loss, bounds=(-4, 4)).x
    if weights is None:
        return float(np.exp(power)), np.zeros(classes)
    bounds = [(-4, 4), *((None, None) if count else (0, 0) for count in counts)]
    best = minimize(
        lambda x: loss(x[0], x[1:]) + 0.01 * x[1:] @ x[1:], [power] + [0] * classes, bounds=bounds
    ).x
    return float(np.exp(best[0])), best[1:] / np.exp(best[0])
