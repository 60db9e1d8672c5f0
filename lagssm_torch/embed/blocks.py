"""Linear maps, memories and blocks, laid out as the templates read them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..layer import LagSSMLayer
from . import text
from .header import Header

Array = NDArray[Any]
FINEST = 3e-5  # the error that rounding A to one float may cause


def values_of(tensor: Any) -> Array:
    return tensor.detach().cpu().double().numpy()


def linear_of(part: Mapping[str, Any], name: str) -> tuple[Array, Array]:
    weight, bias = values_of(part[f"{name}.weight"]), part[f"{name}.bias"]
    return weight, np.zeros(len(weight)) if bias is None else values_of(bias)


def dense_memories(header: Header, A: Array, B: Array) -> Array:
    """As dense.h takes them, from (count, N, N) and (count, N)."""
    changes = np.concatenate([B[..., None], A - np.eye(B.shape[1])], 2)
    return np.concatenate([header.linear(each) for each in changes])


def matrices_of(layer: LagSSMLayer) -> tuple[Array, Array]:
    size = layer.state_size
    return values_of(layer.A).reshape(-1, size, size), values_of(layer.B).reshape(-1, size)


def norm_of(weight: Any, bias: Any, epsilon: float, count: int) -> Array:
    pairs = [
        np.full(count, usual) if x is None else values_of(x)
        for x, usual in ((weight, 1), (bias, 0))
    ]
    return np.r_[epsilon, np.column_stack(pairs).ravel()]


def _from_bernstein(size: int) -> Array:
    """M, where the Legendre state is M times the Bernstein one."""
    n, i = np.indices((size, size))
    z = np.linspace(0, 1, size)[n]
    bernstein = np.vectorize(math.comb)(size - 1, i) * z**i * (1 - z) ** (size - 1 - i)
    legendre = np.polynomial.legendre.legvander(2 * z[:, 0] - 1, size - 1) * np.sqrt(2 * i + 1)
    return np.linalg.solve(bernstein, legendre).T / size


def _needs_two_parts(A: Array) -> bool:
    """On a narrow band, A is near a rotation. Its rounding is amplified by the memory's length."""
    decays = 1 - np.abs(np.linalg.eigvals(A)).max(1)
    changes = np.abs(A - np.eye(A.shape[1])).max((1, 2))
    return bool((2**-25 * changes > FINEST * decays).any())


def add_blocks(header: Header, stages: Sequence[Mapping[str, Any]]) -> None:
    """`stages` are as `stream_weights` gives them. Smaller fixed memories are padded with zeros."""
    channels = len(stages[0]["D"])
    sizes = [
        {each["C"].shape[1] for each in stages if ("step_map.weight" in each) == adapts}
        for adapts in (False, True)
    ]
    for stage in stages:
        if len(stage["D"]) != channels:
            raise ValueError(f"{stage['name']} has {len(stage['D'])} channels, expected {channels}")
        if "step_map.weight" in stage and stage["C"].shape[1] != max(sizes[1]):
            raise ValueError(
                f"C takes adaptive blocks of one size, but {stage['name']} has "
                f"{stage['C'].shape[1]} states and another {max(sizes[1])}"
            )
    header.sizes["GROUP"] = next(each for each in (24, 12, 8) if channels % each == 0 or each == 8)
    size, states = max(sizes[0], default=0), max(sizes[0] | sizes[1])
    all_A = [values_of(each["A"]).reshape(-1, *each["A"].shape[-2:]) for each in stages]
    parts = 1 + any(
        _needs_two_parts(A)
        for A, each in zip(all_A, stages, strict=True)
        if "step_map.weight" not in each
    )
    rows = []
    for at, (stage, A) in enumerate(zip(stages, all_A, strict=True)):
        C, arrays = values_of(stage["C"]), {}
        if "step_map.weight" in stage:
            weight, bias = linear_of(stage, "step_map")
            dt = values_of(stage["dt"]).ravel()
            decays = dt[np.arange(channels) * len(dt) // channels] * stage["rate"]
            arrays["step_map"] = header.linear(weight, bias + np.log(decays / 16)) / -math.log(2)
            C = C @ _from_bernstein(own := C.shape[1])
            header.multiply_adds += channels * (channels + own * (own + 3) // 2 - 1)
        else:
            rest = size - C.shape[1]
            change = np.pad(A - np.eye(A.shape[1]), ((0, 0), (0, rest), (0, rest)))
            B = np.pad(values_of(stage["B"]).reshape(len(A), -1), ((0, 0), (0, rest)))
            pieces = [B[..., None], change, change - change.astype(np.float32)]
            arrays["memory"], C = (
                np.concatenate(pieces[: 1 + parts], 2),
                np.pad(C, ((0, 0), (0, rest))),
            )
            header.multiply_adds += channels * size * (1 + parts * size)
        arrays["readout"] = np.column_stack([values_of(stage["D"]), C])
        kind = {"layer": "BARE", "gated": "GATED", "tanh": "TANH"}[stage["kind"].name]
        if kind != "BARE":
            arrays["mix"] = header.linear(*linear_of(stage, "mix"))
        if kind == "GATED":
            arrays["norm"] = norm_of(
                stage["norm.weight"], stage["norm.bias"], stage["epsilon"], channels
            )
        header.multiply_adds += arrays["readout"].size + (
            stage["mix.weight"].numel() if kind != "BARE" else 0
        )
        header.parts |= {kind, "ADAPTIVE" if "step_map" in arrays else "FIXED"}
        names = [
            header.add(f"{name}{at}", arrays[name], is_shared=True) if name in arrays else "0"
            for name in ("memory", "readout", "norm", "step_map", "mix")
        ]
        rows.append(f"{{{', '.join(names)}, {len(A)}}}")
    header.tables.append(text.array("model_block model_blocks", rows))
    header.sizes |= {"CHANNELS": channels, "BLOCKS": len(stages), "STATES": states}
    header.sizes |= {"SIZE": size, "PARTS": parts} if size else {}
    if sizes[1]:
        header.sizes["ADAPTIVE_SIZE"] = max(sizes[1])
        header.add("half_steps", 8 / 2.0 ** np.arange(36))
    header.weight_bytes += 24 * len(stages)
    header.state_words += 2 * len(stages) * channels * states
    header.stack_words += header.padded(channels) * (3 + 2 * ("GATED" in header.parts)) + states
