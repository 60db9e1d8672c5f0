"""scikit-learn estimators for small sets of series. They need the `estimators` extra.

Fixed memories turn each series into features, and a ridge regression is fitted to those, so there
are no gradient steps. docs/series.md is the guide.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..memory import Memory
from .bank import READOUTS, STATISTICS, Array, Bank, feature_batches
from .series import Series

try:
    from scipy.special import softmax
    from sklearn import base, utils
    from sklearn.utils.class_weight import compute_sample_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ModuleNotFoundError(
        "lagssm_torch.estimators needs scikit-learn 1.6 or later: pip install 'scikit-learn>=1.6'",
        name="sklearn",
    ) from error

from .batched_ridge import fit_in_batches
from .calibration import calibrate
from .on_memories import OnMemories
from .ridge import fit_ridge

__all__ = ["Bank", "LagClassifier", "LagFeatures", "LagRegressor"]

MOST_EXACT = 4000  # series; past that, the exact ridge is the slower one
SOLVERS = ("auto", "exact", "batches")

_SOLVER = """    solver: "exact" holds all the features at once. "batches" takes 1.5 GB for
            any number of series. "auto" picks the second past 4,000 series.
    """


class LagFeatures(base.TransformerMixin, OnMemories):
    """Turns each series into a row of float32 features. Standardize them for a linear model."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Draws the bank for the series `X`. `y` is not used."""
        self._fit_bank(self._training_series(X))
        return self

    def transform(self, X: Any) -> Array:
        """The features of the series `X`: (count, 160 n_memories)."""
        return self._features(self._new_series(X))

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Such as "share_3_17", for that statistic of readout 3 of memory 17.

        `input_features` is not used.
        """
        check_is_fitted(self)
        names = (
            f"{statistic}_{readout}_{memory}"
            for statistic in STATISTICS
            for readout in range(READOUTS)
            for memory in range(len(self.bank_.A))
        )
        return np.array(list(names), dtype=object)


class _RidgeOnMemories(OnMemories):
    _further_arguments = _SOLVER
    solver = "auto"  # for pickles that lack it

    def __init__(
        self,
        n_memories: int = 80,
        *,
        memories: Sequence[Memory] | None = None,
        layout: str | None = None,
        time_feature: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        solver: str = "auto",
    ) -> None:
        super().__init__(
            n_memories,
            memories=memories,
            layout=layout,
            time_feature=time_feature,
            random_state=random_state,
        )
        self.solver = solver

    def _checked_targets(self, y: Any, **options: Any) -> Array:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        return utils.check_array(y, ensure_2d=False, input_name="y", **options)

    def _weighed_series(
        self, X: Any, count: int, weights: Any
    ) -> tuple[list[Series], Array, Array | None]:
        """The series that have any weight, their places in X, and their weights."""
        if self.solver not in SOLVERS:
            raise ValueError(f"solver must be one of {SOLVERS}, got {self.solver!r}")
        rows = self._training_series(X)
        if count != len(rows):
            raise ValueError(f"X has {len(rows)} series, but y has {count} entries")
        if weights is None:
            return rows, np.arange(count), None
        weights = utils.check_array(
            weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
        )
        if weights.shape != (count,) or weights.min() < 0:
            raise ValueError(
                f"sample_weight must have shape ({count},) and no negative value, got shape "
                f"{weights.shape} and {weights.min():g}"
            )
        if not weights.any():
            raise ValueError("sample_weight is all zero, expected at least one positive weight")
        (kept,) = weights.nonzero()
        return [rows[at] for at in kept], kept, weights[kept]

    def _fit_ridge(
        self, rows: list[Series], targets: Array, weights: Array | None, is_judged: Array
    ) -> Array:
        """Fits (count, outputs), and returns what series are given when each is left out."""
        rows = self._fit_bank(rows)
        weights = None if weights is None else weights / weights.mean()
        is_large = len(rows) > MOST_EXACT * max(1, self.n_memories / 80)
        if self.solver == "batches" or (self.solver == "auto" and is_large):
            weights = np.ones(len(rows)) if weights is None else weights
            ridge = fit_in_batches(
                lambda some: self._features([rows[at] for at in some]), targets, weights, is_judged
            )
        else:
            ridge = fit_ridge(self._features(rows), targets, weights, is_judged)
        self.alpha_, self.coef_, self.intercept_, left_out = ridge
        return left_out

    def _outputs(self, X: Any) -> Array:
        rows = self._new_series(X)
        outputs = np.empty((len(rows), len(self.coef_)))
        for batch, features in feature_batches(self.bank_, rows):
            outputs[batch] = features.astype(np.float64) @ self.coef_.T + self.intercept_
        return outputs


class LagClassifier(base.ClassifierMixin, _RidgeOnMemories):
    """Classifies series by a ridge regression on the features of `LagFeatures`."""

    _further_arguments = (
        _SOLVER
        + """    class_weight: "balanced", to count classes alike, or a dict of labels' weights.
    """
    )
    class_weight: Any = None  # for pickles that lack it

    def __init__(
        self,
        n_memories: int = 80,
        *,
        memories: Sequence[Memory] | None = None,
        layout: str | None = None,
        time_feature: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        solver: str = "auto",
        class_weight: str | dict[Any, float] | None = None,
    ) -> None:
        super().__init__(
            n_memories,
            memories=memories,
            layout=layout,
            time_feature=time_feature,
            random_state=random_state,
            solver=solver,
        )
        self.class_weight = class_weight

    def _with_class_weights(self, labels: Array, weights: Array | None) -> Array | None:
        if self.class_weight is None:
            return weights
        given = self.class_weight.values() if isinstance(self.class_weight, dict) else None
        if self.class_weight != "balanced" and not (
            given and all(0 < each < np.inf for each in given)
        ):
            raise ValueError(
                "class_weight must be None, 'balanced' or a dict of positive weights, got "
                f"{self.class_weight!r}"
            )
        return compute_sample_weight(self.class_weight, labels) * (
            1 if weights is None else weights
        )

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits the series `X` to the labels `y`, (count,). `sample_weight` has one for each.

        The ridge's penalty is chosen by leaving out each series in turn.
        """
        labels = utils.column_or_1d(self._checked_targets(y, dtype=None), warn=True)
        check_classification_targets(labels)
        rows, kept, weights = self._weighed_series(X, len(labels), sample_weight)
        classes, indices, counts = np.unique(labels[kept], return_inverse=True, return_counts=True)
        if len(classes) < 2:
            raise ValueError(f"y has one class, {classes[0]}, expected two or more")
        weights = self._with_class_weights(labels[kept], weights)
        weights = None if weights is None or np.ptp(weights) == 0 else weights / weights.mean()
        targets = 2.0 * (indices[:, None] == np.arange(len(classes))) - 1
        # Without the only series of a class, no model could know that class.
        left_out = self._fit_ridge(rows, targets, weights, counts[indices] > 1)
        self.sharpness_, offsets = calibrate(left_out, indices, weights)
        self.classes_, self.intercept_ = classes, self.intercept_ + offsets
        return self

    def decision_function(self, X: Any) -> Array:
        """The scores of the series `X`: (count, classes), or (count,) for the second of two."""
        scores = self._outputs(X)
        return (scores[:, 1] - scores[:, 0]) / 2 if len(self.classes_) == 2 else scores

    def predict_proba(self, X: Any) -> Array:
        """The probabilities for the series `X`: (count, classes).

        They are a softmax of the scores, calibrated on series that were left out.
        """
        scores = self._outputs(X)
        return softmax(self.sharpness_ * scores, 1)

    def predict(self, X: Any) -> Array:
        """The likeliest label of each of the series `X`: (count,)."""
        best = self._outputs(X).argmax(1)
        return self.classes_[best]


class LagRegressor(base.MultiOutputMixin, base.RegressorMixin, _RidgeOnMemories):
    """Predicts numbers from series by a ridge regression on the features of `LagFeatures`."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits the series `X` to `y`, (count,) or (count, outputs), by any `sample_weight`.

        The ridge's penalty is chosen by leaving out each series in turn.
        """
        targets = self._checked_targets(y, dtype=np.float64)
        rows, kept, weights = self._weighed_series(X, len(targets), sample_weight)
        if len(kept) < 2:
            raise ValueError("y has 1 sample, expected two or more")
        self._fit_ridge(
            rows, targets[kept].reshape(len(kept), -1), weights, np.ones(len(kept), bool)
        )
        self.target_shape_ = targets.shape[1:]
        return self

    def predict(self, X: Any) -> Array:
        """The values for the series `X`, shaped as `y` was."""
        outputs = self._outputs(X)
        return outputs.reshape(len(outputs), *self.target_shape_)
