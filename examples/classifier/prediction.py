"""Labels new files, from what a checkpoint remembers of its training data."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor

from .data import Clips, Data, DataError
from .flags import decoded, encoded
from .model import Classifier
from .own_data import read_npz
from .wav_folders import read_wav, wav_files

BATCH_SIZE = 50


def describe(training: Data, classes: int) -> dict[str, Tensor]:
    """Extras for a checkpoint: the classes' names, and the sample rate of sound."""
    extras = {"class_names": encoded(training.names or [str(label) for label in range(classes)])}
    if isinstance(training, Clips):
        extras["sample_rate"] = encoded(training.rate)
    return extras


def check_description(saved: Mapping[str, Tensor], now: Mapping[str, Tensor], data: str) -> None:
    for key in saved.keys() & now.keys():
        if not torch.equal(saved[key], now[key]):
            given, expected = decoded(now[key]), decoded(saved[key])
            raise DataError(f"{data} has {key} {given}, but the checkpoint has {expected}")


def _batches(path: Path, rate: int | None) -> Iterator[tuple[list[str], Tensor, Tensor | None]]:
    """What to call each row, the sequences, and their lengths."""
    if not path.exists():
        raise DataError(f"{path} is missing; expected a WAV file, a folder of them or a .npz file")
    if path.suffix.lower() == ".npz":
        examples = read_npz(path, labelled=False)
        for rows in torch.arange(len(examples)).split(BATCH_SIZE):
            batch = examples[rows]
            yield [f"{path}[{row}]" for row in rows.tolist()], batch.sequences, batch.lengths
        return
    files = list(wav_files(path)) if path.is_dir() else [path]
    if not files:
        raise DataError(f"{path} has no WAV files")
    for file in files:
        wave, its_rate = read_wav(file)
        if rate not in (None, its_rate):
            raise DataError(f"{file} has {its_rate} Hz, but the model was trained at {rate} Hz")
        yield [str(file)], wave[None], None


@torch.no_grad()
def predictions(
    model: Classifier, extras: Mapping[str, Tensor], paths: Sequence[Path]
) -> Iterator[tuple[str, str, float]]:
    """Each file or row, its likeliest class, and that class's probability."""
    if "class_names" in extras:
        names = decoded(extras["class_names"])
    else:
        names = [str(label) for label in range(model.head.out_features)]
        warnings.warn("the checkpoint has no class names; numbering them as sorted", stacklevel=1)
    rate = decoded(extras["sample_rate"]) if "sample_rate" in extras else None
    for path in paths:
        for sources, sequences, lengths in _batches(path, rate):
            if sequences.shape[2] != len(model.center):
                raise DataError(
                    f"{path} has {sequences.shape[2]} features a step, expected {len(model.center)}"
                )
            best = model(sequences, lengths).softmax(1).max(1)
            labels = [names[label] for label in best.indices.tolist()]
            yield from zip(sources, labels, best.values.tolist(), strict=True)
