"""Labelled series from .csv, .tsv and .ts files."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from lagssm_torch._series import without_gaps

from .columns import Hints
from .data import DataError, Series
from .tables import Record, TableReader, Training
from .ts_files import read_ts


@dataclass(frozen=True)
class Table(Series):
    """Series as a file gave them: in float64, and with NaN for missing values."""

    is_timed: bool  # each series then has its time stamps as one more feature, the first
    features: tuple[str, ...]  # their names, if the file has any

    @property
    def feature_count(self) -> int:
        return self.waves[0].shape[1] - self.is_timed

    def evenly(self) -> Series:
        """For the network: in float32, with gaps bridged by lines, and without time stamps."""
        waves = [wave.numpy() for wave in self.untimed().waves]
        means = np.nan_to_num(np.ma.masked_invalid(np.concatenate(waves)).mean(0).filled(0))
        filled = [np.where(np.isnan(wave), means, wave) for wave in map(without_gaps, waves)]
        return Series(tuple(torch.tensor(wave).float() for wave in filled), self.labels, self.names)

    def untimed(self) -> "Table":
        if not self.is_timed:
            return self
        gaps = torch.cat([wave[:, 0].diff() for wave in self.waves])
        if len(gaps) and gaps.max() > 1.01 * gaps.min():
            warnings.warn(
                f"the time stamps are from {gaps.min():g} to {gaps.max():g} apart, but this model "
                "uses only their order; the estimator uses them if its training file has them",
                stacklevel=1,
            )
        return replace(self, waves=tuple(wave[:, 1:] for wave in self.waves), is_timed=False)


def read_records(
    path: Path, hints: Hints, features: Sequence[str] = (), training: Training | None = None
) -> tuple[list[Record], tuple[str, ...]]:
    """The file's series and its features' names. Named features go in the order of `features`."""
    if path.suffix.lower() == ".ts":
        records, own = read_ts(path), tuple[str, ...]()
    else:
        reader = TableReader(path, hints, training)
        records, own = reader.records(), reader.features
    if features and own:
        if sorted(features) != sorted(own):
            raise DataError(f"{path} has the features {list(own)}, expected {list(features)}")
        order = [own.index(name) for name in features] if tuple(features) != own else slice(None)
        records = [record._replace(values=record.values[:, order]) for record in records]
    for record in records:
        place = f"{path}, line {record.line}"
        if np.isnan(record.values).all():
            raise DataError(f"{place} has no samples, expected a series")
        if training is None and record.label in ("", "?"):
            raise DataError(f"{place} has no label")
        if (count := record.values.shape[1]) != (first := records[0].values.shape[1]):
            raise DataError(f"{place} has {count} features, expected {first} as above")
    return records, own


def as_table(records: Sequence[Record], features: tuple[str, ...]) -> Table:
    """Without the padding of each series. Classes go in order of their numbers, or their names."""
    waves = []
    for record in records:
        end = np.flatnonzero(~np.isnan(record.values).all(1))[-1] + 1
        parts = [record.values] if record.times is None else [record.times, record.values]
        waves.append(torch.from_numpy(np.column_stack(parts)[:end]))
    names = sorted({record.label for record in records})
    if all(re.fullmatch(r"-?\d+", name) for name in names):
        names.sort(key=int)
    numbers = {name: number for number, name in enumerate(names)}
    labels = torch.tensor([numbers[record.label] for record in records])
    return Table(tuple(waves), labels, tuple(names), records[0].times is not None, features)


def _check_labels(path: Path, records: Sequence[Record]) -> None:
    counts = Counter(record.label for record in records)
    spellings: dict[str, str] = {}
    for record in records:
        place = f"{path}, line {record.line}"
        if (first := spellings.setdefault(record.label.casefold(), record.label)) != record.label:
            raise DataError(f"{place} has the label {record.label!r}, but a line above {first!r}")
        if counts[record.label] == 1 and re.fullmatch("(grand |sub)?total|sum", first, re.I):
            raise DataError(f"{place} is a row of totals, expected a series; delete it")
    if lone := [record for record in records if counts[record.label] == 1]:
        warnings.warn(
            f"{path}, line {lone[0].line} is the only series of the class {lone[0].label!r}",
            stacklevel=1,
        )


def _test_file_of(path: Path) -> Path | None:
    for training, test in (("_TRAIN", "_TEST"), ("_train", "_test"), ("_Train", "_Test")):
        other = path.with_stem(path.stem.removesuffix(training) + test)
        if path.stem.endswith(training) and other.exists():
            return other
    return None


def read_series_splits(path: Path, hints: Hints) -> list[Table]:
    """The file's series, and those of the _TEST file beside it, if it is a _TRAIN file."""
    records, features = read_records(path, hints)
    _check_labels(path, records)
    if (test_path := _test_file_of(path)) is None:
        return [as_table(records, features)]
    tests, _ = read_records(test_path, hints, features)
    known = {record.label for record in records}
    for test in tests:
        if test.label not in known:
            raise DataError(
                f"{test_path}, line {test.line} has the label {test.label!r}, which {path} lacks"
            )
    forms = [(part[0].values.shape[1], part[0].times is not None) for part in (records, tests)]
    if forms[0] != forms[1]:
        said = [f"{n} features {'with' if timed else 'and no'} time stamps" for n, timed in forms]
        raise DataError(f"{test_path} has {said[1]}, but {path} has {said[0]}")
    table = as_table([*records, *tests], features)
    return [table[rows] for rows in torch.arange(len(table)).tensor_split([len(records)])]
