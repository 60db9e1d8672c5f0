"""Fills in a header for each kind of model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import nn

from .._export import About
from .._nn.stream_weights import stream_weights
from ..band_energy import SILENCE, BandEnergy
from ..classify.front import Front
from ..classify.labeller import RowLabeller
from ..classify.network import Classifier
from ..classify.sound import FLOOR, Leveller
from . import blocks
from .blocks import Array, linear_of, values_of
from .header import Header

FARTHEST_PLAIN = 1e15  # past which an input would overflow a square


@dataclass(frozen=True)
class Context:
    """What a model does not know of itself."""

    sample_rate: float | None = None
    features: Sequence[str] = ()
    classes: Sequence[str] = ()
    energy: BandEnergy | None = None
    length: int | None = None
    """Of every series, or of the window."""
    longest: int | None = None
    hop: int = 1
    about: About | None = None


def add_inputs(
    header: Header, context: Context, center: Array, spread: Array, reach: float
) -> None:
    """Last, since with bands all that came before runs once a frame."""
    count, energy = len(center), context.energy
    header.add("centers", center)
    header.add("scales", 1 / spread)
    ends = {"INPUTS": 1 if energy else count, "OUTPUTS": header.sizes.pop("OUTPUTS")}
    header.sizes = ends | header.sizes | {"FEATURES": count, "REACH": float(reach)}
    header.state_words += count
    for kind, part, names in (
        ("input", "NAMES", context.features),
        ("class", "CLASSES", context.classes),
    ):
        if len(names):
            header.names[kind] = names
            header.parts.add(part)
    if rate := context.sample_rate:
        header.sizes["SAMPLE_RATE"] = int(rate) if rate % 1 == 0 else rate
    if energy is None:
        return
    if not rate or rate % 1 or rate < energy.frame_rate:
        raise ValueError(
            f"sample_rate must be a whole number from {energy.frame_rate:g} up, got {rate}"
        )
    A, B = blocks.matrices_of(energy.layer.resampled(rate / energy.sample_rate))
    share, factors = energy._filter(rate)
    header.add("bands", blocks.dense_memories(header, A, B * values_of(factors)[:, None] ** 0.5))
    header.sizes |= {"BAND_SIZE": B.shape[1], "FRAME_RATE": int(energy.frame_rate)}
    header.sizes |= {"FLOOR": FLOOR, "SILENCE": SILENCE, "EMPHASIS": share}
    header.parts.add("BANDS")
    header.multiply_adds = header.multiply_adds * energy.frame_rate / rate + A.size + B.size
    header.state_words += count + B.size + 3
    header.stack_words += count + header.padded(B.shape[1])


def _add_end(header: Header, name: str, weight: Array, bias: Array) -> None:
    header.add(name, header.linear(weight, bias))
    header.multiply_adds += weight.size


def _standardising(model: Any) -> tuple[Array, Array, float]:
    from ..estimators.series import FARTHEST

    return values_of(model.center), values_of(model.spread), FARTHEST


def _of_stream(model: Any, context: Context) -> Header:
    is_labeller, header = isinstance(model, RowLabeller), Header("stream.h")
    weights = stream_weights(model.body if is_labeller else model)
    if not weights["stages"]:
        raise ValueError("the model has no blocks, expected at least one")
    blocks.add_blocks(header, weights["stages"])
    inputs = outputs = header.sizes["CHANNELS"]
    if "encoder.weight" in weights:
        header.parts.add("ENDS")
        for name in ("encoder", "head"):
            _add_end(header, name, *linear_of(weights, name))
        inputs, outputs = weights["encoder.weight"].shape[1], len(weights["head.weight"])
    header.sizes["OUTPUTS"] = outputs
    header.stack_words += header.padded(outputs)
    if (about := context.about) and (about.knobs or about.input_limit or about.output_limit):
        if len(about.knobs) >= inputs:
            raise ValueError(f"about has {len(about.knobs)} knobs, expected fewer than {inputs}")
        header.parts.add("LIMITS")
        header.add("knob_ranges", np.array([knob[1:3] for knob in about.knobs] or [(0, 0)], float))
        header.sizes |= {"SOUNDS": inputs - len(about.knobs)}
        header.sizes |= {
            "INPUT_LIMIT": float(about.input_limit),
            "OUTPUT_LIMIT": float(about.output_limit),
        }
        header.stack_words += inputs
    plain = np.zeros(inputs), np.ones(inputs), FARTHEST_PLAIN
    add_inputs(header, context, *(_standardising(model) if is_labeller else plain))
    return header


def _of_series(model: Classifier, context: Context) -> Header:
    header, front, stride = Header("series.h"), model.front, 1
    blocks.add_blocks(header, stream_weights(model.blocks)["stages"])
    channels, parts = header.sizes["CHANNELS"], dict(model.named_parameters())
    weight, bias = linear_of(parts, "encoder")
    if isinstance(front, Leveller) and context.energy is None:
        raise ValueError(
            "this network hears bands, which its run holds; use lagssm export RUN FILE"
        )
    if isinstance(front, Front):
        A, B = blocks.matrices_of(layer := front.get_submodule("layer"))  # type: ignore[arg-type]
        size, stride = B.shape[1], min(front.stride, 2**31 - 1)
        header.add("front", blocks.dense_memories(header, A, B))
        header.sizes |= {"FRONT_SIZE": size, "STRIDE": stride}
        header.parts.add("FRONT")
        weight = weight.reshape(channels, -1, size) / np.sqrt(values_of(layer.dt))
        weight = np.pad(weight, ((0, 0), (0, 0), (1, 0))).reshape(channels, -1)
    _add_end(header, "encoder", weight, bias)
    header.multiply_adds *= (1 + (len(model.blocks) - 1) / model.pool) / len(model.blocks) / stride
    header.add("head", header.linear(*linear_of(parts, "head")))
    width = model.segments * channels
    header.add(
        "last_norm", blocks.norm_of(model.norm.weight, model.norm.bias, model.norm.eps, width)
    )
    rows = 1
    if model.segments > 1:
        if not context.length:
            raise ValueError(
                "C cannot take --segments, unless all series of training had one length"
            )
        samples = context.length
        if context.energy:
            samples = max(
                1, math.floor(samples * context.energy.frame_rate / context.energy.sample_rate)
            )
        rows = math.ceil(math.ceil(samples / stride) / model.pool)
    header.sizes |= {
        "OUTPUTS": model.head.out_features,
        "SEGMENTS": model.segments,
        "SEGMENT_ROWS": rows,
    }
    header.state_words += 2 * width + model.segments + 1
    if model.pool > 1:
        header.sizes["POOL"] = model.pool
        header.parts.add("POOL")
        header.state_words += channels + 1
    header.stack_words += width + header.padded(model.head.out_features) + header.padded(channels)
    header.stack_words += header.state_words * bool(header.parts & {"POOL", "FRONT"})
    if isinstance(front, Front):
        header.state_words += weight.shape[1] + 1
        header.stack_words += header.padded(size)
        header.multiply_adds += weight.shape[1] * size
    add_inputs(header, context, *_standardising(model))
    return header


def header_for(model: Any, context: Context) -> Header:
    """Of anything that a Stream takes, a network of `lagssm train`, or a fitted estimator."""
    if isinstance(model, Classifier):
        return _of_series(model, context)
    if isinstance(model, nn.Module) or not hasattr(model, "get_params"):
        return _of_stream(model, context)
    from .estimator import of_estimator

    return of_estimator(model, context)
