"""scikit-learn estimators for small sets of series. They need the `estimators` extra.

Fixed memories turn each series into features, and a ridge regression is fitted to those, so there
are no gradient steps. docs/series.md is the guide.
"""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np

from ..bases import Legendre
from ..memory import Memory
from ..warps import Exponential, Window
from . import series as forms
from .bank import READOUTS, STATISTICS, Array, Bank, draw_bank, feature_batches
from .series import Series

try:
    from scipy.special import softmax
    from sklearn import base, utils
    from sklearn.utils.class_weight import compute_sample_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ModuleNotFoundError(
        "lagssm_torch.estimators needs scikit-learn 1.6 or later: pip install 'scikit-learn>=1.6'",
        name="sklearn",
    ) from error

from .batched_ridge import fit_in_batches
from .calibration import calibrate
from .ridge import fit_ridge

__all__ = ["Bank", "LagClassifier", "LagFeatures", "LagRegressor"]

MOST_STATES = 10  # that lagssm::pooled takes
MOST_EXACT = 4000  # series; past that, the exact ridge is the slower one
SOLVERS = ("auto", "exact", "batches")

_ARGUMENTS = """

    X is an array (count, length) or (count, length, features), or a list of series, each (length,)
    or (length, features). NaN at the end of a series is padding. NaN inside it is a missing value,
    which is skipped: the series runs in a straight line from the sample before to the one after.

    Args:
        n_memories: how many memories the bank has. Each gives 160 features.
        memories: the kinds that take turns in the bank, as `lag.Memory` of 2 to 10 states. By
            default, a window and HiPPO-LegS with 8 each.
        layout: "features_first" if each series is (features, length), as in aeon and sktime. None
            means "steps_first", but refuses series with more features than steps.
        time_feature: the index of a feature that holds time stamps, in any one unit.
        random_state: a seed or a `numpy.random.RandomState`. The same seed gives the same model.
    """
_SOLVER = """    solver: "exact" holds all the features at once. "batches" takes 1.5 GB for
            any number of series. "auto" picks the second past 4,000 series.
    """


class _OnMemories(base.BaseEstimator):
    """What the estimators share: their arguments, the forms of X, and the bank."""

    _further_arguments = ""
    _given_bank: Bank | None = None  # to refit the ridge alone

    def __init__(
        self,
        n_memories: int = 80,
        *,
        memories: Sequence[Memory] | None = None,
        layout: str | None = None,
        time_feature: int | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_memories = n_memories
        self.memories = memories
        self.layout = layout
        self.time_feature = time_feature
        self.random_state = random_state

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__doc__ and cls.__module__ == __name__:
            cls.__doc__ += _ARGUMENTS + cls._further_arguments

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "bank_")

    def _checked_kinds(self) -> Sequence[Memory]:
        if not isinstance(self.n_memories, Integral) or self.n_memories < 1:
            raise ValueError(f"n_memories must be an integer from 1 up, got {self.n_memories!r}")
        if not isinstance(self.time_feature, Integral | None):
            raise ValueError(f"time_feature must be None or an index, got {self.time_feature!r}")
        kinds = self.memories
        if kinds is None:
            return [Memory(warp, Legendre(8)) for warp in (Window(), Exponential())]
        if not (
            isinstance(kinds, Sequence)
            and kinds
            and all(isinstance(kind, Memory) and 2 <= kind.size <= MOST_STATES for kind in kinds)
        ):
            raise ValueError(
                f"memories must be a list of lag.Memory, each with 2 to {MOST_STATES} states, "
                f"got {kinds!r}"
            )
        return kinds

    def _series_in(self, X: Any, fitting: bool) -> list[Series]:
        X = forms.unstacked(X)
        layout = self.layout
        if layout != "features_first":
            X, names = forms.by_name(X, getattr(self, "feature_names_", None))
            if fitting and names:
                self.feature_names_ = names
            layout = layout or (names and "steps_first") or None
        rows = forms.as_series(X, layout, fitting)
        self._check_length(X, fitting)
        return rows

    def _check_length(self, X: Any, fitting: bool) -> None:
        """An array of another length than in training is more often a slip than meant."""
        if not fitting and forms.is_list(X):
            return
        shape, advice = forms.one_shape(X), "For series of another length, pass a list."
        if shape is None:
            return
        length = shape[-1 if self.layout == "features_first" else 0]
        if fitting:
            self.length_ = length
        if len(shape) == 1 and (fitting or hasattr(self, "n_features_in_")):
            try:
                validate_data(
                    self, list(X) if forms.is_list(X) else X, reset=fitting, skip_check_array=True
                )
            except ValueError as error:
                raise ValueError(f"{error}\n{advice}") from None
        if length != getattr(self, "length_", length):
            raise ValueError(
                f"X has series of {length} steps, expected {self.length_}, as in training. {advice}"
            )

    def _without_gaps(self, rows: list[Series], fitting: bool) -> list[Series]:
        if self.time_feature is None:
            return [forms.without_gaps(series) for series in rows]
        all_times, rows = forms.split_times(rows, self.time_feature)
        if fitting:
            self.spacing_ = forms.usual_spacing(all_times)
            self.n_steps_ = round(np.median([times[-1] for times in all_times]) / self.spacing_) + 1
        return [
            forms.evenly_spaced(index, times, values, self.spacing_, self.n_steps_)
            for index, (times, values) in enumerate(zip(all_times, rows, strict=True))
        ]

    def _training_series(self, X: Any) -> list[Series]:
        self._checked_kinds()
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        return self._series_in(X, fitting=True)

    def _fit_bank(self, rows: list[Series]) -> list[Series]:
        """Returns the series without their gaps."""
        kinds, time = self._checked_kinds(), self.time_feature
        forms.refuse_fill_values(rows, time)
        rows = self._without_gaps(rows, fitting=True)
        random = utils.check_random_state(self.random_state)
        self.bank_ = self._given_bank or draw_bank(rows, kinds, self.n_memories, random)
        return rows

    def _new_series(self, X: Any) -> list[Series]:
        check_is_fitted(self)
        rows = self._series_in(X, fitting=False)
        expected = len(self.bank_.center) + (self.time_feature is not None)
        if rows[0].shape[1] != expected:
            raise ValueError(
                f"X has {rows[0].shape[1]} features a step, expected {expected}, as in training"
            )
        return self._without_gaps(rows, fitting=False)

    def _features(self, rows: Sequence[Series]) -> Array:
        features = np.empty((len(rows), len(STATISTICS) * self.bank_.levels.size), np.float32)
        for batch, part in feature_batches(self.bank_, rows):
            features[batch] = part
        return features


class LagFeatures(base.TransformerMixin, _OnMemories):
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


class _RidgeOnMemories(_OnMemories):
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
