"""The estimators on series from files. Their checkpoint, like a network's, is tensors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.dataset import Array, Series
from ..estimators import Bank, LagClassifier, LagRegressor
from .recipe import Recipe
from .sound import levelled

FITTED = ("classes_", "coef_", "intercept_", "sharpness_", "spacing_", "n_steps_")


def rows_for(model: Any, series: Sequence[Series], are_frames: bool) -> list[Array]:
    """With time stamps if the model takes them. Series that lack them get its usual spacing."""
    if are_frames:
        return [levelled(torch.from_numpy(each.values)).numpy() for each in series]
    if model.time_feature is None:
        return [each.values for each in series]
    stamps = (
        model.spacing_ * np.arange(len(each.values)) if each.times is None else each.times
        for each in series
    )
    return [
        np.column_stack([times, each.values]) for times, each in zip(stamps, series, strict=True)
    ]


def unfitted(series: Sequence[Series], recipe: Recipe) -> Any:
    time_feature = None if series[0].times is None else 0
    options: dict[str, Any] = {
        "layout": "steps_first",
        "time_feature": time_feature,
        "random_state": recipe.seed % 2**32,
    }
    return (
        LagRegressor(**options)
        if recipe.regress
        else LagClassifier(class_weight=recipe.class_weight, **options)
    )


def outputs(model: Any, series: Sequence[Series], are_frames: bool) -> Array:
    """The probabilities up to the last class that it knows, or the numbers: (count, outputs)."""
    rows = rows_for(model, series, are_frames)
    if isinstance(model, LagRegressor):
        return model.predict(rows)[:, None]
    probabilities = np.zeros((len(rows), model.classes_.max() + 1))
    probabilities[:, model.classes_] = model.predict_proba(rows)
    return probabilities


def as_tensors(model: Any) -> dict[str, Tensor]:
    arrays = {f"bank.{name}": part for name, part in model.bank_._asdict().items()}
    arrays |= {name: getattr(model, name) for name in FITTED if hasattr(model, name)}
    return {name: torch.tensor(np.asarray(array)) for name, array in arrays.items()}


def from_tensors(tensors: Mapping[str, Tensor], regresses: bool) -> Any:
    kind = LagRegressor if regresses else LagClassifier
    model = kind(layout="steps_first", time_feature=0 if "spacing_" in tensors else None)
    model.bank_ = Bank(*(tensors[f"bank.{name}"].numpy() for name in Bank._fields))
    for name in tensors.keys() & FITTED:
        setattr(model, name, tensors[name].numpy()[()])
    if isinstance(model, LagRegressor):
        model.target_shape_ = ()
    return model
