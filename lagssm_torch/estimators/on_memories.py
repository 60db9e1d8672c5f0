"""The estimators' base: from X, in any of its forms, to the features of a bank of memories."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from sklearn import base, utils
from sklearn.utils.validation import check_is_fitted, validate_data

from ..bases import Legendre
from ..memory import Memory
from ..warps import Exponential, Window
from . import series as forms
from .bank import STATISTICS, Array, Bank, draw_bank, feature_batches
from .series import Series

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


class OnMemories(base.BaseEstimator):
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
        if cls.__doc__ and cls.__module__ == __package__:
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
