"""Short calls keep what depends on C, D and a learned dt. No edit may leave that stale."""

import copy
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from oracle import error, legs_system, loop
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

import lagssm_torch as lag
from lagssm_torch import bases

CHANNELS, SIZE = 40, 24


def make(**options):
    return lag.LagSSMLayer(CHANNELS, basis=bases.Legendre(SIZE), dt=[0.01, 0.05, 0.2], **options)


def nudge(tensor):
    tensor.view(-1)[-1] *= 0.5


EDITS = {
    "in place": lambda layer, name: nudge(getattr(layer, name).detach()),
    "through data": lambda layer, name: nudge(getattr(layer, name).data),
    "through numpy": lambda layer, name: getattr(layer, name).detach().numpy().__imul__(0.9),
    "new data": lambda layer, name: setattr(getattr(layer, name), "data", getattr(layer, name) / 2),
}


@torch.no_grad()
@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize(("length", "has_state"), [(1, True), (32, True), (8, False), (300, False)])
@pytest.mark.parametrize("name", ["A", "B", "C", "D", "log_dt"])
def test_an_edit_reaches_the_next_call(name, length, has_state, edit):
    layer, u = make(learn_dt=name == "log_dt"), torch.randn(1, length, CHANNELS)
    state = torch.randn(1, CHANNELS, SIZE) if has_state else None
    for _ in range(3):
        layer(u, state)
    EDITS[edit](layer, name)
    A, B = legs_system(SIZE, layer.dt.tolist()) if layer.learn_dt else (layer.A, layer.B)
    y, last, _ = loop(u, A, B, layer.C, layer.D, state)
    for _ in range(3):
        actual = layer(u, state)
        assert error(actual[0], y) < 2e-5
        assert error(actual[1], last) < 2e-5


@torch.no_grad()
@pytest.mark.parametrize("has_state", [False, True])
def test_earlier_calls_change_no_bit(has_state):
    layer, u = make(), torch.randn(1, 500, CHANNELS)
    state = torch.randn(1, CHANNELS, SIZE) if has_state else None
    fresh = {n: copy.deepcopy(layer)(u[:, :n], state)[0] for n in (500, 5, 260, 40, 33, 64, 129)}
    for length in [*fresh, *sorted([*fresh] * 3)]:
        assert torch.equal(layer(u[:, :length], state)[0], fresh[length])


@pytest.mark.parametrize("length", [32, 300])
def test_threads_with_one_A_and_their_own_C(length):
    layer, u = make(), torch.randn(1, length, CHANNELS)
    readouts = torch.randn(3, CHANNELS, SIZE)

    def run(C):
        return [torch.ops.lagssm.ssm(u, layer.A, layer.B, C)[0] for _ in range(50)]

    with ThreadPoolExecutor(3) as pool:
        for C, outputs in zip(readouts, pool.map(run, readouts), strict=True):
            expected = loop(u, layer.A, layer.B, C)[0]
            assert max(error(y, expected) for y in outputs) < 2e-5


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_learned_dt_has_its_gradient_after_serving(mode):
    layer, u, state = make(learn_dt=True), torch.randn(1, CHANNELS), torch.randn(1, CHANNELS, SIZE)
    untouched = copy.deepcopy(layer)
    with mode():
        layer.step(u, state)
    for each in (layer, untouched):
        each.step(u, state)[0].sum().backward()
    assert layer.log_dt.grad.all()
    assert torch.equal(layer.log_dt.grad, untouched.log_dt.grad)

    layer.log_dt.requires_grad_(False)
    (gradient,) = torch.autograd.grad(layer.step(u, state.requires_grad_())[0].sum(), state)
    (expected,) = torch.autograd.grad(untouched.step(u, state)[0].sum(), state)
    assert error(gradient, expected) < 1e-6


@torch.no_grad()
def test_a_learned_dt_has_its_tangent_after_serving():
    layer = make(learn_dt=True, dtype=torch.float64)
    arguments = torch.randn(1, 3, CHANNELS).double(), torch.randn(1, CHANNELS, SIZE).double()
    log_dt = layer.log_dt.detach()

    def at(value):
        return torch.func.functional_call(layer, {"log_dt": value}, arguments)[0]

    slope = (at(log_dt + 1e-6) - at(log_dt - 1e-6)) / 2e-6
    at(log_dt)
    with forward_ad.dual_level():
        y = at(forward_ad.make_dual(log_dt, torch.ones_like(log_dt)))
        assert error(forward_ad.unpack_dual(y).tangent, slope) < 1e-6


def test_a_function_mode_sees_a_step():
    seen = []

    class Watching(TorchFunctionMode):
        def __torch_function__(self, function, _types, args=(), kwargs=None):
            seen.append(str(function))
            return function(*args, **(kwargs or {}))

    layer, u, state = make(), torch.randn(1, CHANNELS), torch.randn(1, CHANNELS, SIZE)
    with Watching():
        layer.step(u, state)
    assert any("lagssm._run" in name for name in seen)
