"""Plays an exported model through the C runtime, as a plug-in would."""

import ctypes
import math
import weakref
from collections.abc import Mapping, Sequence
from ctypes import POINTER, c_char, c_char_p, c_double, c_float, c_int, c_size_t, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .._export import About, Knob
from .._library import build_info
from ..data.dataset import Array

MOST_BYTES = 256 << 20


class _Error(ctypes.Structure):
    _fields_ = (("status", c_int), ("message", c_char * 512))


class _Knob(ctypes.Structure):
    _fields_ = (("name", c_char_p), ("least", c_float), ("most", c_float), ("usual", c_float))


class _About(ctypes.Structure):
    _fields_ = (
        ("name", c_char_p),
        ("knob_count", c_size_t),
        ("knobs", POINTER(_Knob)),
        *(
            (name, c_double)
            for name in ("level", "loudness", "input_limit", "output_limit", "delay")
        ),
    )


@cache
def _runtime() -> Any:
    library = ctypes.CDLL(str(build_info().library.with_name("lagssm_player.so")))
    for name, result, *arguments in (
        ("model_load_oversampled", c_void_p, c_char_p, c_size_t, c_double, c_int, c_void_p),
        ("model_destroy", None, c_void_p),
        ("model_about", POINTER(_About), c_void_p),
        ("model_trained_rate", c_double, c_void_p),
        *((f"model_{count}", c_size_t, c_void_p) for count in ("inputs", "outputs", "latency")),
        ("stream_create", c_void_p, c_void_p, c_void_p, c_size_t, c_void_p),
        ("stream_destroy", None, c_void_p),
        ("stream_settle", c_int, c_void_p, c_void_p),
        ("stream_process", c_int, c_void_p, c_void_p, c_void_p, c_size_t),
    ):
        function = getattr(library, f"lagssm_{name}")
        function.restype, function.argtypes = result, arguments
    return library


class Player:
    """A model's file, loaded for one sample rate. Without a `rate`, that is the one of training."""

    def __init__(self, path: Path, rate: float = 0, oversample: int = 1) -> None:
        with path.open("rb") as file:
            content = file.read(min(path.stat().st_size, MOST_BYTES + 1))
        runtime, why = _runtime(), _Error()
        self._model = model = runtime.lagssm_model_load_oversampled(
            content, len(content), rate, oversample, ctypes.byref(why)
        )
        if not model:
            raise ValueError(f"{path}: {why.message.decode()}")
        weakref.finalize(self, runtime.lagssm_model_destroy, model)
        self.inputs: int = runtime.lagssm_model_inputs(model)
        self.outputs: int = runtime.lagssm_model_outputs(model)
        self.latency: int = runtime.lagssm_model_latency(model)
        self.rate: float = rate or runtime.lagssm_model_trained_rate(model)
        own = runtime.lagssm_model_about(model).contents
        knobs = [
            Knob(each.name.decode(errors="replace"), each.least, each.most, each.usual)
            for each in own.knobs[: own.knob_count]
        ]
        self.about = About(
            own.name.decode(errors="replace"),
            knobs,
            own.level,
            own.loudness,
            own.input_limit,
            own.output_limit,
            own.delay,
        )

    def setting(self, given: Sequence[float | str] | Mapping[str, float]) -> list[float]:
        """Values in order, or NAME=VALUE. A knob that is left out takes its usual value."""
        texts = (
            [f"{name}={value}" for name, value in given.items()]
            if isinstance(given, Mapping)
            else list(map(str, given))
        )
        knobs = self.about.knobs
        names, values = (
            [knob.name.casefold() for knob in knobs],
            dict(enumerate(knob.usual for knob in knobs)),
        )
        for at, text in enumerate(texts):
            name, _, number = text.rpartition("=")
            if (name and name.casefold() not in names) or (knobs and at >= len(knobs)):
                raise ValueError(
                    f"got the knob {text!r}, but the model has {[knob.name for knob in knobs]}"
                )
            at = names.index(name.casefold()) if name else at
            try:
                values[at] = float(number)
            except ValueError:
                values[at] = math.nan
            if not math.isfinite(values[at]):
                raise ValueError(f"KNOB must be a finite number, or NAME=NUMBER, got {text!r}")
            if knobs and not knobs[at].least <= np.float32(values[at]) <= knobs[at].most:
                raise ValueError(
                    f"{knobs[at].name} must be from {knobs[at].least:g} to {knobs[at].most:g}, as "
                    f"in training, got {number}"
                )
        return list(values.values())

    def play(self, sound: Array, knobs: Sequence[float] = ()) -> Array:
        """From (length, sounds) to (length, outputs), from rest, and without the latency."""
        runtime, result = (
            _runtime(),
            np.empty((len(sound) + self.latency, self.outputs), np.float32),
        )
        frames = np.zeros((2**14, self.inputs), np.float32)
        frames[:, sound.shape[1] :] = knobs
        if not (stream := runtime.lagssm_stream_create(self._model, None, 0, None)):
            raise MemoryError
        try:
            runtime.lagssm_stream_settle(stream, frames.ctypes.data)
            for first in range(0, len(result), len(frames)):
                part, target = (
                    sound[first : first + len(frames)],
                    result[first : first + len(frames)],
                )
                frames[: len(part), : sound.shape[1]], frames[len(part) :, : sound.shape[1]] = (
                    part,
                    0,
                )
                runtime.lagssm_stream_process(
                    stream, frames.ctypes.data, target.ctypes.data, len(target)
                )
        finally:
            runtime.lagssm_stream_destroy(stream)
        return result[self.latency :]
