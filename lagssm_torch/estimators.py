"""scikit-learn estimators for small sets of series. They need the `estimators` extra.

Fixed memories turn each series into features, and a ridge regression is fitted to those, so there
are no gradient steps. docs/series.md is the guide.
"""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np

from . import _series
from ._bank import READOUTS, STATISTICS, Array, Bank, draw_bank, feature_batches
from ._ridge import fit_ridge
from ._series import Series
from .bases import Legendre
from .memory import Memory
from .warps import Exponential, Window

try:
    from scipy.optimize import minimize_scalar
    from scipy.special import log_softmax, softmax
    from sklearn import base, utils
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "lagssm_torch.estimators needs scikit-learn 1.6 or later: pip install 'scikit-learn>=1.6'"
    ) from error

__all__ = ["Bank", "LagClassifier", "LagFeatures", "LagRegressor"]

MOST_STATES = 10  # that lagssm::pooled takes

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


class _OnMemories(base.BaseEstimator):
    """What the estimators share: their arguments, the forms of X, and the bank."""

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
            cls.__doc__ += _ARGUMENTS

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

    def _check_columns(self, X: Any, rows: Sequence[Series], fitting: bool) -> None:
        """A table with other columns than in training is more often a slip than another length."""
        shape = _series.first_shape(X)
        if any((len(series),) != shape for series in rows):
            return
        if fitting or (hasattr(self, "n_features_in_") and not _series.is_list(X)):
            table = list(X) if _series.is_list(X) else X
            try:
                validate_data(self, table, reset=fitting, skip_check_array=True)
            except ValueError as error:
                raise ValueError(f"{error}\nFor series of another length, pass a list.") from None

    def _without_gaps(self, rows: list[Series], fitting: bool) -> list[Series]:
        if self.time_feature is None:
            return [_series.without_gaps(series) for series in rows]
        all_times, rows = _series.split_times(rows, self.time_feature)
        if fitting:
            self.spacing_ = _series.usual_spacing(all_times)
            self.n_steps_ = round(np.median([times[-1] for times in all_times]) / self.spacing_) + 1
        return [
            _series.evenly_spaced(index, times, values, self.spacing_, self.n_steps_)
            for index, (times, values) in enumerate(zip(all_times, rows, strict=True))
        ]

    def _fit_bank(self, X: Any, targets: Array | None = None) -> list[Series]:
        """Returns the series of X."""
        kinds, rows = self._checked_kinds(), _series.as_series(X, self.layout, is_fitting=True)
        if targets is not None and len(targets) != len(rows):
            raise ValueError(f"X has {len(rows)} series, but y has {len(targets)} entries")
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self._check_columns(X, rows, fitting=True)
        rows = self._without_gaps(rows, fitting=True)
        random = utils.check_random_state(self.random_state)
        self.bank_ = draw_bank(rows, kinds, self.n_memories, random)
        return rows

    def _new_series(self, X: Any) -> list[Series]:
        check_is_fitted(self)
        rows = _series.as_series(X, self.layout)
        self._check_columns(X, rows, fitting=False)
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
        self._fit_bank(X)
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
    def _checked_targets(self, y: Any, **options: Any) -> Array:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        return utils.check_array(y, ensure_2d=False, input_name="y", **options)

    def _fit_ridge(self, X: Any, targets: Array) -> Array:
        """Fits (count, outputs), and returns what each series is given when it is left out."""
        features = self._features(self._fit_bank(X, targets))
        self.alpha_, self.coef_, self.intercept_, left_out = fit_ridge(features, targets)
        return left_out

    def _outputs(self, X: Any) -> Array:
        rows = self._new_series(X)
        outputs = np.empty((len(rows), len(self.coef_)))
        for batch, features in feature_batches(self.bank_, rows):
            outputs[batch] = features.astype(np.float64) @ self.coef_.T + self.intercept_
        return outputs


class LagClassifier(base.ClassifierMixin, _RidgeOnMemories):
    """Classifies series by a ridge regression on the features of `LagFeatures`."""

    def fit(self, X: Any, y: Any) -> Self:
        """Fits the series `X` to the labels `y`, (count,).

        The ridge's penalty is chosen by leaving out each series in turn.
        """
        labels = utils.column_or_1d(self._checked_targets(y, dtype=None), warn=True)
        check_classification_targets(labels)
        classes, indices = np.unique(labels, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y has one class, {classes[0]}, expected two or more")
        is_member = indices[:, None] == np.arange(len(classes))
        left_out = self._fit_ridge(X, 2.0 * is_member - 1)
        self.classes_ = classes

        # Laplace's rule of succession keeps a few series, all of them right, from giving certainty.
        wanted = (len(labels) * is_member + 1) / (len(labels) + len(classes))
        best = minimize_scalar(
            lambda power: -(wanted * log_softmax(np.exp(power) * left_out, 1)).sum(),
            bounds=(-4, 4),
        )
        self.sharpness_ = float(np.exp(best.x))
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

    def fit(self, X: Any, y: Any) -> Self:
        """Fits the series `X` to `y`, which is (count,) or (count, outputs).

        The ridge's penalty is chosen by leaving out each series in turn.
        """
        targets = self._checked_targets(y, dtype=np.float64)
        if len(targets) < 2:
            raise ValueError("y has 1 sample, expected two or more")
        self._fit_ridge(X, targets.reshape(len(targets), -1))
        self.target_shape_ = targets.shape[1:]
        return self

    def predict(self, X: Any) -> Array:
        """The values for the series `X`, shaped as `y` was."""
        outputs = self._outputs(X)
        return outputs.reshape(len(outputs), *self.target_shape_)
