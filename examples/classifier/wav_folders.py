"""WAV files, and folders of them with a subfolder per class."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor

from .data import Clips, DataError

# How people name the folders of a split. The first two that a folder has are used.
SPLITS = {
    "train": "train(ing)?",
    "validation": "val(id(ation)?)?|dev",
    "test": "test(ing)?|eval(uation)?",
}


def _declared_size(path: Path) -> int:
    """The file's size by its own header, or 0 if that does not say."""
    with path.open("rb") as file:
        header = file.read(28)
    if header.startswith(b"RF64"):
        return 8 + int.from_bytes(header[20:], "little")
    size = 8 + int.from_bytes(header[4:8], "big" if header.startswith(b"RIFX") else "little")
    is_placeholder = size >= 0x7FFF0000  # as streaming writers leave it
    return size if header.startswith((b"RIFF", b"RIFX")) and not is_placeholder else 0


def _with_size_mended(path: Path) -> Path | io.BytesIO:
    """A recorder that is stopped leaves the size of its sound at 0, or at its last update."""
    with path.open("rb") as file:
        if file.read(12)[:4] != b"RIFF":
            return path
        while len(header := file.read(8)) == 8 and not header.startswith(b"data"):
            size = int.from_bytes(header[4:], "little")
            file.seek(size + size % 2, io.SEEK_CUR)
        start, size = file.tell(), int.from_bytes(header[4:], "little")
        file.seek(size + size % 2, io.SEEK_CUR)
        rest = file.read()
    is_chunk = re.match(b"[ -~]{4}", rest) and int.from_bytes(rest[4:8], "little") <= len(rest)
    is_tag_or_filler = size > 0 and (len(rest) < 8 or re.match(rb"\0?(ID3|TAG|LIST)|\0+\Z", rest))
    if not rest or is_chunk or is_tag_or_filler:
        return path
    content = bytearray(path.read_bytes())
    content[4:8] = min(len(content) - 8, 2**32 - 1).to_bytes(4, "little")
    content[start - 4 : start] = min(len(content) - start, 2**32 - 1).to_bytes(4, "little")
    warnings.warn(
        f"{path}: its header gives {size} bytes of sound, but {len(content) - start} follow, "
        "as when a recorder is stopped; reading them all",
        stacklevel=1,
    )
    return io.BytesIO(content)


def read_wav(path: Path) -> tuple[Tensor, int]:
    """The samples, with channels averaged, and their rate."""
    try:
        samples, rate = soundfile.read(_with_size_mended(path), dtype="float32", always_2d=True)
    except soundfile.SoundFileError as error:
        raise DataError(f"{path} cannot be read as a WAV file: {error}") from None
    declared = _declared_size(path)
    if path.stat().st_size + 8 < declared:  # libsndfile reads what is left of a cut file
        raise DataError(
            f"{path} is truncated: it has {path.stat().st_size} bytes, expected {declared}"
        )
    if len(samples) == 0 or not np.isfinite(samples).all():
        raise DataError(f"{path} has {'NaN or infinity' if len(samples) else 'no samples'}")
    channels = torch.from_numpy(samples)
    mean = channels.mean(1, keepdim=True)
    if mean.square().mean() < 0.01 * channels.square().mean():
        warnings.warn(
            f"{path}: its channels cancel, so their average is nearly silent; "
            "save one of them alone, or invert one",
            stacklevel=1,
        )
    return mean, rate


def read_wavs(paths: Sequence[Path]) -> tuple[tuple[Tensor, ...], int]:
    """Each file's samples, and the one rate that they all have."""
    waves, rates = zip(*map(read_wav, paths), strict=True)
    for path, rate in zip(paths, rates, strict=True):
        if rate != rates[0]:
            raise DataError(
                f"mixed sample rates: {path} has {rate} Hz, but {paths[0]} has {rates[0]} Hz"
            )
    return waves, rates[0]


def _visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__MACOSX")))


def wav_files(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """At any depth, and through links, except those back to a folder `above`."""
    if folder.resolve() in above:
        return
    for path in _visible(folder):
        if path.is_dir():
            yield from wav_files(path, (*above, folder.resolve()))
        elif path.suffix.lower() in (".wav", ".wave"):
            if not path.exists():
                raise DataError(f"{path} is a link to {path.readlink()}, which is missing")
            yield path


def _split_named(name: str) -> str | None:
    for split, pattern in SPLITS.items():
        if re.fullmatch(f"({pattern})([-_ ]?(set|data))?", name, re.IGNORECASE):
            return split
    return None


def _files_in_subfolders(folder: Path) -> list[Path]:
    paths = []
    for subfolder in filter(Path.is_dir, _visible(folder)):
        found = list(wav_files(subfolder, (folder.resolve(),)))
        if not found:
            warnings.warn(f"{subfolder} has no WAV files, so it is not a class", stacklevel=1)
        paths += found
    if not paths:
        raise DataError(
            f"{folder} has no WAV files in subfolders; expected one subfolder per class"
        )
    return paths


def _read_clips(paths: Sequence[Path], classes: Sequence[str]) -> Clips:
    waves, rate = read_wavs(paths)
    names, labels = np.unique(classes, return_inverse=True)
    return Clips(waves, torch.from_numpy(labels), tuple(names.tolist()), rate)


def read_wav_folder(folder: Path) -> Clips:
    """Classes go in the order of their folders' names. Other and hidden files are skipped."""
    paths = _files_in_subfolders(folder)
    return _read_clips(paths, [path.relative_to(folder).parts[0] for path in paths])


def _split_level(places: Sequence[tuple[str, ...]]) -> int | None:
    """0 for SPLIT/CLASS and 1 for CLASS/SPLIT. A lone "train" among others is a vehicle."""
    for level in (0, 1):
        found = {_split_named(place[level]) if len(place) > level else None for place in places}
        if len(found - {None}) > 1 or found == {"train"}:
            return level
    return None


def read_wav_splits(folder: Path) -> list[Clips]:
    """The user's own training and held-out clips, or else all the clips as one part."""
    paths = _files_in_subfolders(folder)
    places = [path.relative_to(folder).parts[:-1] for path in paths]
    level = _split_level(places)
    if level is None:
        return [_read_clips(paths, [place[0] for place in places])]

    files: dict[str, dict[Path, str]] = {split: {} for split in SPLITS}
    for path, place in zip(paths, places, strict=True):
        if len(place) < 2 or not (split := _split_named(place[level])):
            layout = ("SPLIT/CLASS", "CLASS/SPLIT")[level]
            raise DataError(
                f"{folder} is split into training and test folders, but {path} is not in "
                f"{layout}, with a SPLIT among {list(SPLITS)}"
            )
        files[split][path] = place[1 - level]
    if not files["train"]:
        raise DataError(f"{folder} has validation and test folders, but none named train")
    training, *others = filter(None, files.values())
    if len(others) > 1:
        warnings.warn(f"{folder}: holding out validation, and leaving test unread", stacklevel=1)
    held_out = others[0] if others else {}
    if unknown := sorted(set(held_out.values()) - set(training.values())):
        raise DataError(f"{folder}: the classes {unknown} are held out, but not in train")
    clips = _read_clips([*training, *held_out], [*training.values(), *held_out.values()])
    return [
        clips[rows] for rows in torch.arange(len(clips)).tensor_split([len(training)]) if len(rows)
    ]
