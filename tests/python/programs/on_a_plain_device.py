"""Run by test_plain_device.py, since a process can name only one such device."""

import copy
import io

import plain_device  # noqa: F401
import pytest
import torch
from oracle import error

import lagssm_torch as lag
from lagssm_torch import bases, warps


def assert_as_on_the_cpu(model, call, **tensors):
    """Results, and the gradients of the parameters and of u."""
    outcomes = []
    for device in ("plain", "cpu"):
        own = copy.deepcopy(model).to(device)
        given = {name: tensor.to(device) for name, tensor in tensors.items()}
        leaves = [given["u"].requires_grad_(), *own.parameters()]
        results = call(own, **given)
        results = [results] if isinstance(results, torch.Tensor) else list(results)
        assert {result.device.type for result in results} == {device}
        loss = sum(result.square().sum() for result in results)
        outcomes.append([*results, *torch.autograd.grad(loss, leaves, materialize_grads=True)])
    errors = list(map(error, *outcomes))
    assert max(errors) < 4e-5, errors


u, state, lengths = torch.randn(2, 150, 5), torch.randn(2, 5, 8), torch.tensor([150, 70])
steps = torch.tensor([1.0, 0.5]).repeat_interleave(75).expand(2, 150)
options = dict(basis=bases.Legendre(8), dt=[1e-4, 0.1])
for layer in (
    lag.LagSSMLayer(5, **options),
    lag.LagSSMLayer(5, learn_dt=True, **options),
    lag.LagSSMLayer(5, warps.Window(), **options),
):
    for method in (lag.LagSSMLayer.forward, lag.LagSSMLayer.states, lag.LagSSMLayer.encode):
        assert_as_on_the_cpu(layer, method, u=u, state=state, lengths=lengths)
    assert_as_on_the_cpu(layer, lag.LagSSMLayer.step, u=u[:, 0], state=state)
    assert_as_on_the_cpu(layer, lag.LagSSMLayer.forward, u=u, lengths=lengths, steps=steps)
    assert_as_on_the_cpu(layer, lambda own, u: own.resampled(2).frozen().encode(u), u=u)
    assert_as_on_the_cpu(layer, lambda own, u: own.memory.reconstruct(own.encode(u), [0.5]), u=u)
resets = torch.rand(2, 150) < 0.05
for bidirectional in (False, True):
    stack = lag.LagSSMStack(5, 2, bidirectional=bidirectional, **options)
    for extras in (dict(lengths=lengths), dict(resets=resets), dict(resets=resets, steps=steps)):
        assert_as_on_the_cpu(stack, lambda own, u, **rest: own(u, **rest), u=u, **extras)
block = lag.LagSSMBlock(5, **options)
assert_as_on_the_cpu(block, lambda own, u, lengths: own(u, None, lengths), u=u, lengths=lengths)
varying = lag.TimeVaryingLayer(5, basis=bases.Legendre(8))
assert_as_on_the_cpu(varying, lag.TimeVaryingLayer.forward, u=u, state=state, start=lengths)

slow, long = (
    lag.LagSSMLayer(2, dt=1e-4, hold="dirac", device="plain"),
    1 + torch.randn(1, 30_000, 2),
)
assert (slow.C.device.type, slow.A.device.type, slow.A.dtype) == ("plain", "cpu", torch.float64)
file, twin = io.BytesIO(), lag.LagSSMLayer(2, dt=1, hold="dirac")
lag.save_checkpoint(slow, file)
file.seek(0)
lag.load_checkpoint(twin, file)
assert max(map(error, slow(long.to("plain")), twin(long))) < 2e-5
for name, bad in (("lengths", torch.tensor([6])), ("steps", -torch.ones(1, 5))):
    with pytest.raises(RuntimeError, match=f"{name} must be"):
        slow(long[:, :5].to("plain"), **{name: bad.to("plain")})
print("matched the CPU")
