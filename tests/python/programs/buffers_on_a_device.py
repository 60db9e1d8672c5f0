"""Run by test_plain_device.py, on a device whose values the host must wait for, as on a GPU."""

import plain_device  # noqa: F401
import pytest
import torch
from oracle import error, legs_system, loop

import lagssm_torch as lag

waits = torch.ops.plain.waits
u = torch.randn(2, 40, 3)
on_device = u.to("plain")


def built(dt=(0.01, 0.1), **options):
    layer = lag.LagSSMLayer(3, basis=lag.bases.Legendre(6), dt=dt, **options).to("plain")
    layer(on_device)
    return layer


def assert_runs_at(layer, dt):
    assert error(layer.encode(on_device), loop(u, *legs_system(6, dt))[1]) < 2e-5


def broadcast(layer, source):
    """As DistributedDataParallel does before each forward pass."""
    for own, theirs in zip(layer.buffers(), source.buffers(), strict=True):
        own.copy_(theirs)


for inference in (False, True):
    with torch.inference_mode(inference):
        for edit in (
            lambda layer: layer.dt.mul_(2),
            lambda layer: layer.dt.data.mul_(2),
            lambda layer: layer.state_dict()["dt"].data.mul_(2),
            lambda layer: dict(layer.named_buffers())["dt"].mul_(2),
        ):
            layer = built()
            assert layer.A.device.type == "plain"
            edit(layer)
            assert_runs_at(layer, [0.02, 0.2])
            before = waits()
            layer(on_device)
            assert waits() == before

# An edit that the host cannot see is refused by the device, and never passes silently.
layer = built()
layer._buffers["dt"].data.mul_(2)
with pytest.raises(RuntimeError, match="dt was edited on the device"):
    layer(on_device)
for learn_dt, name in ((False, "A"), (True, "generator")):
    layer, steps = built(learn_dt=learn_dt), torch.ones(2, 40).to("plain")
    layer(on_device, steps=steps)
    getattr(layer, name).data.mul_(0.9)
    with pytest.raises(RuntimeError, match="edited"):
        layer(on_device, steps=steps)

for learn_dt in (False, True):
    layer, twin = built(learn_dt=learn_dt), built(learn_dt=learn_dt)
    before, losses = waits(), []
    for _ in range(2):
        broadcast(layer, twin)
        losses.append(layer(on_device)[0].sum())
    sum(losses).backward()
    assert waits() == before

# Other timescales arrive with their own A and B, which then follow an edit as before.
layer = built()
broadcast(layer, built([0.03, 0.3]))
assert_runs_at(layer, [0.03, 0.3])
layer.dt.mul_(2)
assert_runs_at(layer, [0.06, 0.6])
print("followed")
