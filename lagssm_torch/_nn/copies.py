"""Turns a fresh copy of a layer into what `resampled` and `frozen` return."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .module import placed_like
from .timing import group_of_channels

if TYPE_CHECKING:
    from ..layer import LagSSMLayer


def _plain_parameter(layer: "LagSSMLayer", name: str, action: str) -> Tensor:
    parameter = layer._parameters.get(name)
    if parameter is None:
        raise ValueError(f"{action} changes {name}; remove its pruning or parametrisation first")
    return parameter.detach()


def _silence(layer: "LagSSMLayer", bands: Tensor) -> None:
    """`bands` has a bool for each timescale."""
    is_kept = ~bands[group_of_channels(layer.channels, len(bands), bands.device), None]
    for name in layer._readout_names():
        readout = _plain_parameter(layer, name, "resampled")
        readout.mul_(placed_like(readout, is_kept))


def resample(layer: "LagSSMLayer", factor: float) -> None:
    dt, carrier = layer.dt.detach() / factor, layer.carrier
    layer._initial_dt = dt.tolist()
    if carrier is not None:
        carrier = carrier.detach() / factor
        layer._initial_carrier = carrier.clamp(max=0.5).tolist()
        if (carrier > 0.5).any():
            _silence(layer, carrier > 0.5)
    if layer.learn_dt:
        _plain_parameter(layer, "log_dt", "resampled").copy_(placed_like(layer.log_dt, dt.log()))
    if layer.learn_carrier:
        _plain_parameter(layer, "carrier_shift", "resampled").zero_()
    if layer._learns:  # its generator stays, and may be a user's own
        layer._fill_buffers(layer._initial_timing(), only=("dt", "carrier", "initial_carrier"))
    elif factor != 1:
        layer._current_buffers(unedited_for="resampled")
        layer._fill_buffers(layer._initial_timing())
    if layer.hold == "dirac":  # more samples are more impulses
        for name in layer._readout_names():
            _plain_parameter(layer, name, "resampled").div_(factor)


@torch.no_grad()
def freeze(layer: "LagSSMLayer") -> None:
    if not layer._learns:
        return
    learned = ["log_dt"] * layer.learn_dt + ["carrier_shift"] * layer.learn_carrier
    for name in learned:
        _plain_parameter(layer, name, "frozen")
    dt, carrier = layer.dt, layer.carrier
    fixed = {"A": layer.A, "B": layer.B, "dt": dt, "carrier": carrier}
    for name in learned + layer._checker.buffer_names[1:]:  # all but the signature
        delattr(layer, name)
    vars(layer).update(learn_dt=False, learn_carrier=False)
    layer._initial_dt = dt.tolist()
    layer._initial_carrier = [] if carrier is None else carrier.tolist()
    layer._checker = layer._new_checker()
    for name, value in fixed.items():
        if value is not None:
            layer.register_buffer(name, value.detach())
    layer._checker.accept(layer._buffers)
