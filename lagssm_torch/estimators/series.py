"""From the forms that users give series in, to a list of (length, features) arrays with no gaps."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

Series = NDArray[np.floating[Any]]

LAYOUTS = ("steps_first", "features_first")
# A series whose time stamps are this many times further apart, or closer, than those of the
# training set most likely has another unit.
MOST_UNLIKE_SPACING = 50
FARTHEST = 3000  # times the spread in training
_FILL_ADVICE = "If it stands for a missing value, put NaN in its place"


def _real_numbers(name: str, values: Any) -> Series:
    if hasattr(values, "toarray"):
        raise TypeError(f"{name} is a sparse matrix, expected dense data; call its toarray()")
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        values = values if values.is_complex() else values.double()
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    try:
        array = np.asarray(values)
        if array.dtype == object and hasattr(values, "to_numpy"):  # pandas has an NA of its own
            array = values.to_numpy(na_value=np.nan)
        if array.dtype.kind == "c":
            raise ValueError("Complex data not supported")
        if array.dtype.kind in "mM":
            raise ValueError(f"got {array.dtype}; give time stamps as numbers, such as seconds")
        return array if array.dtype == np.float32 else array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be an array of real numbers: {error}") from None


def is_list(X: Any) -> bool:
    """Whether X holds an array for each series, each of which may have its own length."""
    if isinstance(X, list | tuple):
        return not all(np.isscalar(row) for row in X)
    return getattr(X, "ndim", 0) == 1 and X.dtype == object and is_list(list(X))


def _rows(X: Any) -> Iterable[Series]:
    if is_list(X):
        return (_real_numbers(f"X[{index}]", row) for index, row in enumerate(X))
    array = _real_numbers("X", X)
    if array.ndim not in (2, 3):
        raise ValueError(
            f"X must have shape (count, length) or (count, length, features), or be a list of "
            f"series, got shape {array.shape}. Reshape your data: one series is X[None]"
        )
    if 0 in array.shape:
        what = "sample(s)" if len(array) == 0 else "feature(s)"
        raise ValueError(f"X has 0 {what} (shape={array.shape}) while a minimum of 1 is required.")
    return array


def unstacked(X: Any) -> Any:
    """sktime's frame with an index of (series, time) becomes a frame for each series."""
    levels = getattr(getattr(X, "index", None), "nlevels", 1)
    if levels == 1 or X.ndim != 2:
        return X
    return [part.sort_index() for _, part in X.groupby(level=list(range(levels - 1)), sort=False)]


def by_name(X: Any, names: Sequence[str] | None) -> tuple[Any, list[str] | None]:
    """Frames in a list get their columns in one order: that of `names`, or else of the first."""
    if not is_list(X) or not all(
        hasattr(row, "columns") and all(isinstance(name, str) for name in row.columns) for row in X
    ):
        return X, None
    wanted = list(next(iter(X)).columns if names is None else names)
    for index, row in enumerate(X):
        if sorted(row.columns) != sorted(wanted):
            raise ValueError(f"X[{index}] has the columns {list(row.columns)}, expected {wanted}")
    return [row if list(row.columns) == wanted else row[wanted] for row in X], wanted


def one_shape(X: Any) -> tuple[int, ...] | None:
    """The shape of every series as it was given, padding included, if they have one."""

    def shape_of(values: Any) -> tuple[int, ...]:
        return tuple(values.shape if hasattr(values, "shape") else np.asarray(values).shape)

    shapes = set(map(shape_of, X)) if is_list(X) else {shape_of(X)[1:]}
    return shapes.pop() if len(shapes) == 1 else None


def _refuse_sample(rows: Sequence[Series], feature: int, value: float, cause: str) -> None:
    index = next(at for at, series in enumerate(rows) if (series[:, feature] == value).any())
    step = (rows[index][:, feature] == value).argmax()
    raise ValueError(
        f"X[{index}] has {value:.10g} at step {step} of feature {feature}, {cause}. {_FILL_ADVICE}"
    )


def refuse_fill_values(rows: Sequence[Series], time_feature: int | None = None) -> None:
    """A few values far beyond all others, as -9999 is, would set the scale and drown the rest."""
    count = rows[0].shape[1]
    for feature in range(count):
        if time_feature in (feature, feature - count):
            continue
        values = np.concatenate([series[:, feature] for series in rows])
        if not np.fmax.reduce(np.abs(values)) >= 999:
            continue
        values = values[~np.isnan(values)]
        distances = np.abs(
            values - np.median(values[:: 1 + len(values) // 10**5]), dtype=np.float64
        )
        is_far, farthest = distances > distances.max() / 300, values[distances.argmax()]
        if (
            is_far.mean() < 0.4
            and distances[~is_far].any()
            and len(np.unique(values[is_far])) < 4
            and abs(farthest) >= 999
        ):
            near = values[~is_far]
            _refuse_sample(
                rows,
                feature,
                farthest,
                f"where the rest lie from {near.min():.4g} to {near.max():.4g}",
            )


def refuse_far_values(index: int, series: Series, center: Series, spread: Series) -> None:
    for step, feature in np.argwhere(np.abs(series - center) > FARTHEST * spread)[:1]:
        raise ValueError(
            f"X[{index}] has {series[step, feature]:.10g} at step {step} of feature {feature}, "
            "but in training that "
            f"was {center[feature]:.4g} give or take {spread[feature]:.4g}. {_FILL_ADVICE}"
        )


def _without_padding(index: int, series: Series) -> Series:
    if np.isfinite(series).all():
        return series
    for step, feature in np.argwhere(np.isinf(series))[:1]:
        raise ValueError(
            f"X[{index}] has {series[step, feature]} at step {step}, expected a finite number, "
            "or NaN for a missing one"
        )
    (present,) = np.nonzero(~np.isnan(series).all(1))
    return series[: present[-1] + 1 if len(present) else 0]


def as_series(X: Any, layout: str | None, is_fitting: bool = False) -> list[Series]:
    """Each series as (length, features), without the NaN that pads its end."""
    if layout not in (None, *LAYOUTS):
        raise ValueError(f"layout must be None or one of {LAYOUTS}, got {layout!r}")
    advice = 'If each series is (features, length), as in aeon, pass layout="features_first"'
    rows: list[Series] = []
    for index, row in enumerate(_rows(X)):
        if row.ndim not in (1, 2):
            raise ValueError(
                f"X[{index}] must have shape (length,) or (length, features), got {row.shape}"
            )
        series = row[:, None] if row.ndim == 1 else row.T if layout == "features_first" else row
        if rows and series.shape[1] != rows[0].shape[1]:
            raise ValueError(
                f"X[{index}] has {series.shape[1]} features a step, but X[0] has "
                f"{rows[0].shape[1]}. {advice if layout is None else ''}"
            )
        rows.append(_without_padding(index, series))
        if rows[-1].size == 0:
            raise ValueError(f"X[{index}] is empty or all NaN, expected at least one sample")
    steps, features = max(map(len, rows)), rows[0].shape[1]
    if is_fitting and layout is None and features > steps:
        raise ValueError(
            f"X could be series of {steps} steps with {features} features a step, or the reverse. "
            f'{advice}; otherwise pass layout="steps_first"'
        )
    return rows


def split_times(rows: Sequence[Series], feature: int) -> tuple[list[Series], list[Series]]:
    """Each series' time stamps, counted from its first, and its other features."""
    features = rows[0].shape[1]
    if features < 2 or not -features <= feature < features:
        raise ValueError(
            f"time_feature must be the index of one of several features, got {feature} "
            f"for series with {features}"
        )
    all_times, all_values = [], []
    for index, series in enumerate(rows):
        times, values = series[:, feature].astype(np.float64), np.delete(series, feature, 1)
        steps = np.flatnonzero(~np.isnan(series).all(1))
        for step in steps[~(np.diff(times[steps], prepend=-np.inf) > 0)][:1]:
            raise ValueError(
                f"X[{index}] has the time stamp {times[step]} at step {step}, expected a later "
                "one than at the step before"
            )
        kept = ~np.isnan(values).all(1)  # stamps often run on through the padding
        if not kept.any():
            raise ValueError(f"X[{index}] has time stamps alone, expected at least one sample")
        end = np.flatnonzero(kept)[-1]
        steps = steps[steps <= end]
        all_times.append(times[steps] - times[steps[0]])
        all_values.append(values[steps])
    return all_times, all_values


def usual_spacing(all_times: Sequence[Series]) -> float:
    """The median, or more if long pauses would take over four times as many steps as samples."""
    gaps = np.concatenate([np.diff(times) for times in all_times])
    return max(float(np.median(gaps)), float(gaps.mean()) / 4) if len(gaps) else 1.0


def _along_lines(times: Series, values: Series, wanted: Series) -> Series:
    """Each feature runs straight between the samples that it has. One with none stays NaN."""
    result = np.full((len(wanted), values.shape[1]), np.nan)
    for feature, column in enumerate(values.T):
        if (present := ~np.isnan(column)).any():
            result[:, feature] = np.interp(wanted, times[present], column[present])
    return result


def without_gaps(series: Series) -> Series:
    if not np.isnan(series).any():
        return series
    steps = np.arange(len(series), dtype=np.float64)
    return _along_lines(steps, series, steps)


def evenly_spaced(index: int, times: Series, values: Series, spacing: float, usual: int) -> Series:
    """`usual` is the training series' number of steps."""
    gaps = times[-1] / spacing
    fewest, most = sorted((len(times), usual))
    if not (fewest - 1) / MOST_UNLIKE_SPACING <= gaps <= most * MOST_UNLIKE_SPACING:
        raise ValueError(
            f"X[{index}] has {len(times)} samples over a time of {times[-1]:g}, expected a "
            f"spacing nearer to {spacing:g}, as in training. Are its time stamps in another unit?"
        )
    return _along_lines(times, values, spacing * np.arange(round(gaps) + 1, dtype=np.float64))
