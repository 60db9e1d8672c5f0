"""The sequence layers that are compared, each with about 65 parameters a channel."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import peers
import torch
from torch import Tensor, nn

import lagssm_torch as lag
from lagssm_torch.classify.front import Front
from lagssm_torch.classify.network import BASES, WARPS, natural_warp

from .trial import Settings

_Model = TypeVar("_Model", bound=nn.Module)
Builder = Callable[[int, Settings], nn.Module]


class Peer(nn.Module):
    """Makes a causal module with no state the layer of a LagSSMBlock, which clears padding."""

    def __init__(self, *modules: nn.Module) -> None:
        super().__init__()
        self.inner = nn.Sequential(*modules)

    def forward(
        self,
        u: Tensor,
        state: None = None,
        lengths: Tensor | None = None,
        return_state: bool = True,
    ) -> tuple[Tensor, None]:
        return self.inner(u), None


def _scaled(layer: nn.Module, settings: Settings) -> nn.Module:
    layer.get_parameter("C").detach().mul_(settings.readout_scale)
    return layer


def ours(
    basis: str = "legendre",
    warp: str | None = None,
    learn_dt: bool = False,
    of_size: Callable[[int], lag.Basis] | None = None,
) -> Builder:
    def build(channels: int, settings: Settings) -> nn.Module:
        timescales = min(settings.timescales, channels)
        layer = lag.LagSSMLayer(
            channels,
            WARPS[warp or natural_warp(basis)],
            (of_size or BASES[basis])(settings.size),
            np.geomspace(settings.dt_min, settings.dt_max, timescales).tolist(),
            settings.hold,
            learn_dt=learn_dt,
        )
        return _scaled(layer, settings)

    return build


def s4d(
    channels: int, settings: Settings, kind: Callable[..., peers.S4D] = peers.FactoredS4D
) -> nn.Module:
    """Half of its parameters go to A, which it learns, so it has half the states."""
    layer = kind(channels, settings.size // 2, settings.dt_min, settings.dt_max)
    if settings.s4d_on_convolve:
        layer.convolution = lag.convolve
    return Peer(_scaled(layer, settings))


def lstm(channels: int, settings: Settings) -> nn.Module:
    """As many cells as the parameters allow. Their gates start out forgetting at the rates dt."""

    def excess(cells: int) -> int:
        count = 4 * cells * (channels + cells + 2) + (cells + 1) * channels
        return abs(count - channels * (settings.size + 1))

    cells = min(range(1, settings.size), key=excess)
    layer = peers.LSTM(channels, cells)
    bias = torch.from_numpy(np.geomspace(settings.dt_min, settings.dt_max, cells)).logit()
    layer.get_parameter("lstm.bias_ih_l0").detach()[: 2 * cells] = torch.cat([bias, -bias])
    layer.get_parameter("lstm.bias_hh_l0").detach().zero_()
    return Peer(layer, nn.Linear(cells, channels))


LAYERS: dict[str, Builder] = {
    "lag-legs": ours(),
    "lag-window": ours(warp="window"),
    "lag-power-law": ours(warp="power-law"),
    "lag-multi-resolution": ours("multi-resolution"),
    "lag-frequency-preserving": ours("frequency-preserving"),
    "lag-legs-learned-dt": ours(learn_dt=True),
    "s4d": s4d,
    "lstm": lstm,
}
# The gallery's, with rates 40 times apart; the example's are 4 times apart.
WIDE_RESOLUTION = "lag-multi-resolution-wide"
ALL_LAYERS = LAYERS | {
    WIDE_RESOLUTION: ours(
        "multi-resolution",
        of_size=lambda size: lag.bases.MultiResolution([6.0, 0.15], [size // 2] * 2),
    ),
}


class S4DFront(Front):
    """S4D-Lin's own state, for one feature and whole rows. Mode n turns n times in `span`."""

    def new_layer(self, features: int, size: int, span: int) -> nn.Module:
        layer = peers.S4D(features, size, 2 / span, 2 / span)
        layer.C.requires_grad_(False)
        layer.D.requires_grad_(False)
        self.scale = span**0.5
        return layer

    def states(self, u: Tensor, lengths: Tensor | None) -> Tensor:
        layer: peers.S4D = self.get_submodule("layer")  # type: ignore[assignment]
        A, exponent = layer.poles()
        side = math.isqrt(self.stride - 1) + 1
        ticks = torch.arange(side)[:, None] * exponent
        coarse, fine = torch.exp(side * ticks), torch.exp(ticks)
        powers = ((exponent.exp() - 1) / A * coarse[:, None] * fine).flatten(0, 1)[: self.stride]
        responses = torch.view_as_real(powers).flatten(1)
        pushes = u[..., 0].unflatten(1, (-1, self.stride)).flip(2) @ responses
        states: list[Tensor] = []
        for push in torch.view_as_complex(pushes.unflatten(2, (-1, 2))).unbind(1):
            states.append(push + torch.exp(self.stride * exponent) * states[-1] if states else push)
        return torch.view_as_real(torch.stack(states, 1)) * self.scale


def at_half_rate(model: _Model) -> _Model:
    """A copy with every dt doubled. An LSTM has none, and stays as it is."""
    model = lag.resampled(model, 0.5)
    for layer in model.modules():
        if isinstance(layer, peers.S4D):
            layer.log_dt.detach().add_(math.log(2))
    return model
