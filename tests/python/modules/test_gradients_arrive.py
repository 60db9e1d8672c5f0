"""Whatever wants a gradient gets the right one, or an error."""

import copy

import pytest
import torch
from oracle import error, hippo, loop
from torch import nn

import lagssm_torch as lag
from lagssm_torch import bases, warps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
U = torch.linspace(0, 9, 240).sin().view(2, 30, 4)


def small(**options):
    return lag.LagSSMLayer(4, basis=bases.Legendre(5), dt=[0.05, 0.2], **options)


def compiled(layer):
    torch.compiler.reset()
    return torch.compile(layer, fullgraph=True, backend="aot_eager")


@pytest.mark.parametrize("wrap", [lambda layer: layer, compiled])
@pytest.mark.parametrize("name", ["generator", "impulse"])
@pytest.mark.parametrize("as_parameter", [False, True])
def test_a_generator_or_impulse_learns(as_parameter, name, wrap):
    layer = small(learn_dt=True)
    own = getattr(layer, name).requires_grad_()
    if as_parameter:
        setattr(layer, name, own := nn.Parameter(own.detach()))
    wrap(layer)(U)[0].sin().sum().backward()

    G, b = (torch.from_numpy(each).requires_grad_() for each in hippo(5))
    A = torch.matrix_exp(layer.dt.detach()[:, None, None] * G)
    B = torch.linalg.solve(G, ((A - torch.eye(5)) @ b).T).T
    loop(U, A, B, layer.C.detach(), layer.D.detach())[0].sin().sum().backward()
    assert error(own.grad, G.grad if name == "generator" else b.grad) < 2e-5


class Fading(lag.Warp):
    def __init__(self, holder, read):
        self.holder, self.read = holder, read

    def position(self, ages):
        return torch.exp(-self.read(self.holder) * ages)

    def measure(self, ages):
        return self.read(self.holder) * self.position(ages)


def parameter(*values):
    return nn.Parameter(torch.tensor(values, dtype=torch.float64).squeeze())


def with_gradient_of_dt(layer):
    layer(U)
    layer.dt.requires_grad_()
    layer(U)


def dt_under_func_grad(layer):
    torch.func.grad(lambda dt: torch.func.functional_call(layer, {"dt": dt}, U)[0].sum())(layer.dt)


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: warps.PowerLaw(parameter(1.5)),
        lambda: warps.PiecewiseLinear(ratio=parameter(0.5)),
        lambda: bases.MultiResolution(parameter(1, 2), [2, 2]),
        lambda: lag.LagSSMLayer(4, Fading(parameter(2), lambda p: p), bases.Legendre(2)),
        lambda: lag.Memory(Fading({"p": [parameter(2)]}, lambda h: h["p"][0]), bases.Legendre(2)),
        lambda: lag.Memory(Fading(nn.LayerNorm(1), lambda m: m.weight.item()), bases.Legendre(2)),
        lambda: lag.LagSSMLayer(4, dt=parameter(0.1, 0.2)),
        lambda: lag.LagSSMLayer(4, dt=[parameter(0.1)], learn_dt=True),
        lambda: lag.TimeVaryingLayer(4, dt=parameter(0.1)),
        lambda: small().resampled(parameter(2)),
        lambda: small().memory.discretize(parameter(0.1)),
        lambda: with_gradient_of_dt(small()),
        lambda: dt_under_func_grad(small()),
    ],
)
def test_what_cannot_learn_is_refused_with_the_option(attempt):
    with pytest.raises((ValueError, RuntimeError), match="learn_dt=True"):
        attempt()


def test_constants_that_are_tensors_are_taken():
    assert warps.PowerLaw(torch.tensor(1.5)) == warps.PowerLaw(1.5)
    assert lag.Memory(Fading(torch.tensor(2.0), float), bases.Legendre(2)).size == 2


@pytest.mark.parametrize(
    ("learn_dt", "name"), [(False, "A"), (False, "B"), (True, "generator"), (True, "impulse")]
)
def test_steps_refuse_a_matrix_that_they_would_give_no_gradient(learn_dt, name):
    layer = small(learn_dt=learn_dt)
    getattr(layer, name).requires_grad_()
    with pytest.raises(RuntimeError, match="wants a gradient"):
        layer(U, steps=torch.ones(2, 30))


@pytest.mark.parametrize("wrap", [lambda layer: layer, compiled])
@pytest.mark.parametrize("options", [{}, {"learn_dt": True}, {"bidirectional": True}])
@pytest.mark.parametrize("timing", [{}, {"steps": torch.ones(2, 30)}])
def test_two_forward_passes_with_the_buffers_broadcast_before_each(timing, options, wrap, device):
    """As DistributedDataParallel does it in torch 2.9."""
    layer = small(device=device, **options)
    timing = {name: value.to(device) for name, value in timing.items()}
    plain, model, losses = copy.deepcopy(layer), wrap(layer), []
    for scale in (1, 2):
        for buffer in layer.buffers():
            buffer.copy_(buffer.clone())
        losses += [each(scale * U.to(device), **timing)[0].sin().sum() for each in (model, plain)]
    sum(losses).backward()
    pairs = zip(layer.parameters(), plain.parameters(), strict=True)
    assert max(error(ours.grad, theirs.grad) for ours, theirs in pairs) < 1e-6


@pytest.mark.parametrize("edit", [lambda A: A.mul_(0.5), lambda A: A.data.mul_(0.5)])
def test_an_edit_before_backward_does_not_reach_the_gradient(edit):
    layer = small()
    (expected,) = torch.autograd.grad(loop(U, layer.A, layer.B, layer.C)[0].sum(), layer.C)
    y, _ = layer(U)
    edit(layer.A)
    layer(U)
    assert error(*torch.autograd.grad(y.sum(), layer.C), expected) < 2e-5


HALVES = [torch.bfloat16, torch.float16]


@pytest.mark.parametrize("dtype", HALVES)
@pytest.mark.parametrize("autocast", [False, True])
def test_a_sum_over_many_stretches_is_not_rounded(autocast, dtype):
    layer = lag.LagSSMLayer(1, basis=bases.Legendre(2), hold="foh").to(dtype)
    exact, steps = copy.deepcopy(layer).double(), 1 + torch.arange(1000)[None] % 2
    with torch.autocast("cpu", dtype, enabled=autocast):
        layer(torch.ones(1, 1000, 1, dtype=dtype), steps=steps)[0].sum().backward()
    exact(torch.ones(1, 1000, 1).double(), steps=steps)[0].sum().backward()
    assert layer.D.grad == 1000
    assert error(layer.C.grad, exact.C.grad) < torch.finfo(dtype).eps


@pytest.mark.parametrize("dtype", HALVES)
def test_both_directions_are_rounded_once(dtype):
    layer, u = small(bidirectional=True).to(dtype), U.to(dtype).requires_grad_()
    wide = copy.deepcopy(layer).float()
    ours, once = (
        [y, *torch.autograd.grad(y, u, U.to(dtype))]
        for y in (layer(u)[0], wide(u.float())[0].to(dtype))
    )
    assert all(map(torch.equal, ours, once))


@pytest.mark.parametrize("dtype", HALVES)
def test_a_shared_kernel_sums_its_gradient_unrounded(dtype):
    u, kernel = torch.randn(1, 50, 64).to(dtype), torch.randn(7).to(dtype).requires_grad_()
    (ours,) = torch.autograd.grad(lag.convolve(u, kernel).sum(), kernel)
    (once,) = torch.autograd.grad(lag.convolve(u.float(), kernel.float()).sum(), kernel)
    assert torch.equal(ours, once)
