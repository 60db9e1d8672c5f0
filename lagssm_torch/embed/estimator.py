"""Fills in a header for a fitted estimator."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..estimators import LagClassifier, LagRegressor
from ..estimators.bank import READOUTS, ROUNDING, STATISTICS
from ..estimators.series import FARTHEST
from .blocks import dense_memories
from .header import Header
from .models import Context, add_inputs

MOST_COEFFICIENT = 2**15 - 1


def _rows_for(model: Any, context: Context) -> int:
    """Series of uneven length get room to spare. Of a longer one, the end is scored."""
    usual = getattr(model, "n_steps_", None) or model.bank_.warm_ups.max()
    if model.time_feature is None and (length := context.length or getattr(model, "length_", None)):
        return length
    if context.hop > 1 and context.length:
        return context.length
    return max(round(1.5 * (context.longest or 0)), (2 if context.longest else 4) * int(usual), 16)


def of_estimator(model: Any, context: Context) -> Header:
    if not isinstance(model, LagClassifier | LagRegressor):
        raise TypeError(f"C takes a LagClassifier or a LagRegressor, got a {type(model).__name__}")
    check_is_fitted(model)
    bank, header = model.bank_, Header("estimator.h", {"GROUP": 8})
    (count, size), features, outputs = bank.B.shape, len(bank.center), len(model.coef_)
    spread, of_values, of_differences = bank.scale[:features], *np.split(bank.mix.T, 2, 1)
    # Rows are kept in units of `spread`, and differences have a unit of their own.
    ratios = np.where(np.isinf(spread), 0, spread) / bank.scale[features:]
    header.add("mixes", of_values + of_differences * ratios)
    header.add("sees_differences", of_differences.any(1).astype(np.int8))
    header.add("warm_ups", bank.warm_ups.astype(np.int64))
    header.add("memories", dense_memories(header, bank.A, bank.B))
    header.add(
        "readouts", [np.r_[bank.levels[:, at], header.linear(bank.C[:, at])] for at in range(count)]
    )
    sharpness = getattr(model, "sharpness_", 1)
    coefficients = sharpness * model.coef_.reshape(outputs, len(STATISTICS), READOUTS, count).T
    units = (np.abs(coefficients).max(3, keepdims=True) / MOST_COEFFICIENT).clip(1e-37)
    header.add("units", units)
    header.add("coefficients", (coefficients / units).round().astype(np.int16))
    header.add("intercepts", sharpness * model.intercept_)

    rows = _rows_for(model, context)
    header.sizes |= {"OUTPUTS": outputs, "ROWS": rows, "HOP": context.hop, "MEMORIES": count}
    header.sizes |= {"MEMORY_SIZE": size, "READOUTS": READOUTS, "LEAST_WIN": ROUNDING}
    header.sizes |= {"SPACING": float(model.spacing_)} if model.time_feature is not None else {}
    header.state_words += rows * features + outputs + 3
    header.stack_words += 7 * READOUTS + size + 2 * outputs + 8
    each_row = count * (features + size * (1 + size + READOUTS)) + coefficients.size / rows
    header.multiply_adds = each_row * (rows / context.hop if context.hop > 1 else 1)
    names = list(context.features or getattr(model, "feature_names_", ()))
    if model.time_feature is not None and len(names) > features:
        del names[model.time_feature]
    labels = getattr(model, "classes_", ())
    classes = [context.classes[label] if context.classes else str(label) for label in labels]
    context = replace(context, features=list(map(str, names)), classes=classes)
    add_inputs(header, context, bank.center, spread, FARTHEST)
    return header
