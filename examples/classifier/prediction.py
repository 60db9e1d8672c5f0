"""Labels new files, from what a checkpoint remembers of its training data."""

import argparse
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import torch
from torch import Tensor

from .data import Clips, Data, DataError
from .flags import SERIES_SUFFIXES, decoded, encoded, table_hints
from .own_data import read_npz
from .series_files import Table, as_table, read_records
from .tables import Training
from .wav_folders import read_wav, wav_files


def describe(training: Data, classes: int) -> dict[str, Tensor]:
    """Extras for a checkpoint: the names of classes and features, and the sample rate of sound."""
    extras = {"class_names": encoded(training.names or [str(label) for label in range(classes)])}
    if isinstance(training, Clips):
        extras["sample_rate"] = encoded(training.rate)
    if isinstance(training, Table) and training.features:
        extras["feature_names"] = encoded(training.features)
    return extras


def check_description(saved: Mapping[str, Tensor], now: Mapping[str, Tensor], data: str) -> None:
    for key in saved.keys() & now.keys():
        if not torch.equal(saved[key], now[key]):
            given, expected = decoded(now[key]), decoded(saved[key])
            raise DataError(f"{data} has {key} {given}, but the checkpoint has {expected}")


def _read(
    path: Path, flags: argparse.Namespace, extras: Mapping[str, Tensor], names: list[str]
) -> Iterator[tuple[list[str], Data]]:
    """What to call each series, and the series."""
    saved = {key: decoded(extras[key]) for key in ("sample_rate", "feature_names") if key in extras}
    if not path.exists():
        raise DataError(
            f"{path} is missing; expected a .csv, .tsv, .ts, .npz or WAV file, or a WAV folder"
        )
    if path.suffix.lower() == ".npz":
        takes_gaps = flags.model == "estimator"
        examples = read_npz(path, labelled=False, layout=flags.layout, takes_gaps=takes_gaps)
        yield [f"{path}[{row}]" for row in range(len(examples))], examples
        return
    if path.suffix.lower() in SERIES_SUFFIXES:
        features = saved.get("feature_names", ())
        training = Training(names, features, int(extras["length"]) if "length" in extras else None)
        records, _ = read_records(path, table_hints(flags), features, training)
        yield [f"{path}[{record.source}]" for record in records], as_table(records, features)
        return
    files = list(wav_files(path)) if path.is_dir() else [path]
    if not files:
        raise DataError(f"{path} has no WAV files")
    for file in files:
        wave, rate = read_wav(file)
        if (trained_at := saved.get("sample_rate", rate)) != rate:
            raise DataError(f"{file} has {rate} Hz, but the model was trained at {trained_at} Hz")
        yield [str(file)], Clips((wave,), torch.zeros(1, dtype=torch.int64), (), rate)


def predictions(
    probabilities_of: Callable[[Data], Tensor],
    extras: Mapping[str, Tensor],
    flags: argparse.Namespace,
) -> Iterator[tuple[str, str, float]]:
    """Each file or series of --predict, its likeliest class, and that class's probability."""
    features, classes = extras["sizes"][:2].tolist()
    if "class_names" in extras:
        names = decoded(extras["class_names"])
    else:
        names = [str(label) for label in range(classes)]
        warnings.warn("the checkpoint has no class names; numbering them as sorted", stacklevel=1)
    for path in flags.predict:
        for sources, data in _read(path, flags, extras, names):
            if data.feature_count != features:
                raise DataError(
                    f"{path} has {data.feature_count} features a step, expected {features}"
                )
            best = probabilities_of(data).max(1)
            labels = [names[label] for label in best.indices.tolist()]
            yield from zip(sources, labels, best.values.tolist(), strict=True)
