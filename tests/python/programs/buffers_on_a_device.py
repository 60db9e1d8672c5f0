"""Run by test_plain_device.py, on a device whose values the host must wait for, as on a GPU."""

import copy

import plain_device  # noqa: F401
import pytest
import torch
from oracle import error, legs_system, loop

import lagssm_torch as lag

waits, launches = torch.ops.plain.waits, torch.ops.plain.launches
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
            lambda layer: layer.state_dict()["dt"].mul_(2),
            lambda layer: dict(layer.named_buffers())["dt"].mul_(2),
        ):
            layer = built()
            assert layer.A.device.type == "plain"
            edit(layer)
            assert_runs_at(layer, [0.02, 0.2])
            before = waits()
            layer(on_device)
            assert waits() == before


def cost_of(call):
    before = launches(), waits()
    call()
    return launches() - before[0], waits() - before[1]


# A call costs what the operator does, whatever was asked of the layer since the last. Nor do its
# buffers move, which a captured graph would go on reading.
layer = built()
addresses = [buffer.data_ptr() for buffer in layer.buffers()]
operands = layer.A, layer.B, layer.C, layer.D
bare = cost_of(lambda: torch.ops.lagssm.ssm(on_device, *operands))
for between in (
    lambda: None,
    layer.state_dict,
    lambda: (layer.dt, layer.A, layer.B),
    lambda: layer.load_state_dict(layer.state_dict()),
    lambda: layer.to("plain").float(),
    lambda: copy.deepcopy(layer),
    lambda: (layer.dt.mul_(2), layer(on_device)),
    layer.reset_parameters,
):
    between()
    assert cost_of(lambda: layer(on_device)) == bare
    assert [buffer.data_ptr() for buffer in layer.buffers()] == addresses

# An edit through `.data` leaves no trace on the host, but saving reads the values.
layer = built()
layer._buffers["dt"].data.mul_(2)
assert error(layer.state_dict()["A"], legs_system(6, [0.02, 0.2])[0]) < 1e-10

for learn_dt, name in ((False, "A"), (True, "generator")):
    layer, steps = built(learn_dt=learn_dt), torch.ones(2, 40).to("plain")
    layer(on_device, steps=steps)
    getattr(layer, name).mul_(0.9)
    with pytest.raises(RuntimeError, match="edited"):
        layer(on_device, steps=steps)

# The portable form keeps its own tables for backward, which a later edit must not reach.
layer = built()
y, _ = layer(on_device)
(unedited,) = torch.autograd.grad(layer(on_device)[0].sum(), layer.C)
layer.A.mul_(0.5)
assert torch.equal(torch.autograd.grad(y.sum(), layer.C)[0].cpu(), unedited.cpu())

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
