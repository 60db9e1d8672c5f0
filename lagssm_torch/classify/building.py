"""The network that a recipe describes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

from ..block import LagSSMBlock
from ..model import LagSSMModel
from . import carriers
from .front import Front
from .labeller import RowLabeller
from .network import BASES, WARPS, Classifier, natural_warp
from .recipe import Recipe
from .sound import Leveller

ONE_READ = 2**40  # a stride that no sequence reaches


def _memory(recipe: Recipe, block: int, rate: int) -> dict[str, Any]:
    warp, basis = WARPS[recipe.warp or natural_warp(recipe.basis)], BASES[recipe.basis](recipe.size)
    memory: Mapping[str, Any]
    if not recipe.carrier:
        dt = np.geomspace(recipe.dt_range[0], recipe.dt_range[1], min(recipe.channels, 16))
        memory = {"warp": warp, "basis": basis, "dt": dt}
    elif block > 0:
        memory = carriers.near_zero(recipe.channels, recipe.dt_range, warp, basis)
    else:
        spread = recipe.carrier, recipe.channels, rate, recipe.band_width, recipe.band_top
        memory = carriers.across_the_spectrum(*spread, warp, basis)
    names = ("hold", "dropout", "learn_dt", "learn_carrier", "adaptive")
    return {**memory, **{name: getattr(recipe, name) for name in names}}


def build_network(
    recipe: Recipe,
    features: int,
    classes: int,
    labels_rows: bool = False,
    span: int = 1,
    rate: int | None = None,
) -> Classifier | RowLabeller:
    """`span` and `rate` are the longest length and the sample rate. A checkpoint has its own."""
    torch.manual_seed(recipe.seed)
    rate = rate or carriers.ASSUMED_RATE
    if labels_rows:
        body = LagSSMModel(
            features,
            classes,
            recipe.channels,
            recipe.depth,
            kind="tanh",
            **_memory(recipe, 0, rate),
        )
        return RowLabeller(body, recipe.augment)
    blocks = [
        LagSSMBlock(recipe.channels, **_memory(recipe, at, rate)) for at in range(recipe.depth)
    ]
    front: nn.Module | None = None
    if recipe.bands:
        features, front = recipe.bands, Leveller(recipe.bands, recipe.augment)
    elif recipe.front_size:
        front = Front(
            features, recipe.front_size, span, recipe.front_stride or ONE_READ, recipe.front_dropout
        )
    return Classifier(
        features, classes, recipe.channels, blocks, recipe.pool, recipe.segments, front
    )
