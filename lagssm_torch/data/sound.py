"""Reads any sound that libsndfile does, and refuses what it would silently get wrong."""

import io
import re
import struct
from pathlib import Path

import numpy as np
import soundfile

from .dataset import Array, DataError

SUFFIXES = {f".{name.lower()}" for name in soundfile.available_formats()} - {
    ".raw",
    ".mat4",
    ".mat5",
}
SUFFIXES |= {".wave", ".aif", ".aifc", ".oga", ".opus", ".sph", ".snd"}
UNREADABLE = (".m4a", ".aac", ".wma", ".amr", ".webm")
MOST_SAMPLES = 2**31
_NO_SIZE = 0x7FFF0000  # and above, as streaming writers leave it
_TAGS = rb"\0?(ID3|TAG|LIST|APETAGEX|LYRICSBEGIN)|\0*\Z"


def _checked(path: Path) -> Path | io.BytesIO:
    """A recorder that is stopped leaves a WAV file's size at 0, or at its last update."""
    with path.open("rb") as file:
        start = file.read(28).ljust(28)
        order = "big" if start.startswith((b"RIFX", b"FORM")) else "little"
        size = 8 + int.from_bytes(start[20:] if start.startswith(b"RF64") else start[4:8], order)  # type: ignore[arg-type]
        has_size = start.startswith(b"RF64") or (
            re.match(b"RIF[FX]|FORM", start) and size < _NO_SIZE
        )
        if has_size and path.stat().st_size + 8 < size:
            raise DataError(
                f"{path} is truncated: it has {path.stat().st_size} bytes, expected {size}"
            )
        if not start.startswith(b"RIFF"):
            return path
        file.seek(12)
        while len(header := file.read(8)) == 8 and not header.startswith(b"data"):
            size = int.from_bytes(header[4:], "little")
            chunk = file.read(size + size % 2)
            if header.startswith(b"fmt ") and size >= 16:
                kind, channels, _, _, block, bits = struct.unpack_from("<2H2I2H", chunk)
                if kind in (1, 3, 0xFFFE) and block > channels * -(-bits // 8):
                    raise DataError(
                        f"{path} has {bits}-bit samples in {block // max(channels, 1)} bytes "
                        "each, and does not "
                        "say which of those are unused. Record it as 24-bit packed, or as 32-bit"
                    )
        first, size = file.tell(), int.from_bytes(header[4:], "little")
        file.seek(size + size % 2, io.SEEK_CUR)
        rest = file.read()
    is_chunk = re.match(b"[ -~]{4}", rest) and int.from_bytes(rest[4:8], "little") <= len(rest)
    is_tag = size > 0 and (len(rest) < 8 or re.match(_TAGS, rest) or b"APETAGEX" in rest[-160:])
    if not rest or is_chunk or is_tag:
        return path
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, 4, min(len(content) - 8, 2**32 - 1))
    struct.pack_into("<I", content, first - 4, min(len(content) - first, 2**32 - 1))
    return io.BytesIO(content)


def read_channels(path: Path) -> tuple[Array, int]:
    """(length, channels) in float32, and the sample rate."""
    try:
        with soundfile.SoundFile(_checked(path)) as file:
            if file.frames * file.channels > MOST_SAMPLES:
                raise DataError(f"{path} has over {MOST_SAMPLES:,} samples, which is the limit")
            samples, rate = file.read(dtype="float32", always_2d=True), file.samplerate
    except soundfile.SoundFileError as error:
        raise DataError(f"{path} cannot be read as sound: {error}") from None
    if len(samples) == 0 or not np.isfinite(samples).all():
        raise DataError(f"{path} has {'NaN or infinity' if len(samples) else 'no samples'}")
    return samples, rate


def one_channel(path: Path, samples: Array, channel: int, flag: str) -> Array:
    if channel > samples.shape[1] > 1:
        raise DataError(f"{flag} is {channel}, but {path} has {samples.shape[1]} channels")
    return np.ascontiguousarray(samples[:, min(channel, samples.shape[1]) - 1])


def read_sound(path: Path, channel: int | None = None) -> tuple[Array, int]:
    """That channel, or else the average of all: (length,)."""
    samples, rate = read_channels(path)
    if channel:
        return one_channel(path, samples, channel, "--channel"), rate
    mean = samples.mean(1)
    if samples.shape[1] > 1 and mean.var() < 0.01 * samples.var(0).mean():
        raise DataError(
            f"{path} has channels that cancel, so their average is nearly silent; give --channel 1"
        )
    return mean, rate
