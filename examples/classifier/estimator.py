"""LagClassifier for the example. Its checkpoint holds tensors alone, as the network's does."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lagssm_torch.estimators import Bank, LagClassifier

from .data import Data, Series
from .series_files import Table

FITTED = ("classes_", "coef_", "intercept_", "sharpness_", "spacing_", "n_steps_")


def series_for(model: LagClassifier, data: Data) -> list[Any]:
    """With time stamps if the model takes them. Series that lack them get its usual spacing."""
    if isinstance(data, Table) and model.time_feature is None:
        data = data.untimed()
    if isinstance(data, Series):
        rows = [wave.numpy() for wave in data.waves]
    else:
        ends = [None] * len(data) if data.lengths is None else data.lengths.tolist()
        rows = [row[:end] for row, end in zip(data.sequences.numpy(), ends, strict=True)]
    if model.time_feature is None or (isinstance(data, Table) and data.is_timed):
        return rows
    return [np.column_stack([model.spacing_ * np.arange(len(row)), row]) for row in rows]


def fitted(training: Data, seed: int) -> LagClassifier:
    time_feature = 0 if isinstance(training, Table) and training.is_timed else None
    model = LagClassifier(
        layout="steps_first", time_feature=time_feature, random_state=seed % 2**32
    )
    return model.fit(series_for(model, training), training.labels.numpy())


def score(model: LagClassifier, data: Data) -> float:
    return float(model.score(series_for(model, data), data.labels.numpy()))


def as_tensors(model: LagClassifier) -> dict[str, Tensor]:
    arrays = {f"bank.{name}": part for name, part in model.bank_._asdict().items()}
    arrays |= {name: getattr(model, name) for name in FITTED if hasattr(model, name)}
    return {name: torch.tensor(np.asarray(array)) for name, array in arrays.items()}


def from_tensors(tensors: Mapping[str, Tensor]) -> LagClassifier:
    model = LagClassifier(layout="steps_first", time_feature=0 if "spacing_" in tensors else None)
    model.bank_ = Bank(*(tensors[f"bank.{name}"].numpy() for name in Bank._fields))
    for name in tensors.keys() & FITTED:
        setattr(model, name, tensors[name].numpy()[()])
    return model
