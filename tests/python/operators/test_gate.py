"""The fused end of a block, against torch's own glu in float64."""

import pytest
import torch
from oracle import error
from torch.autograd import forward_ad

add_gated = torch.ops.lagssm._add_gated


def plain(x, mixed):
    return x.double() + torch.nn.functional.glu(mixed.double())


@pytest.mark.parametrize("shape", [(1,), (3, 5, 7), (40, 70, 48), (2, 0, 4)])
def test_values_and_gradients(shape, two_threads):
    leaves = torch.randn(shape), 5 * torch.randn(*shape[:-1], 2 * shape[-1])
    leaves, seed = [x.requires_grad_() for x in leaves], torch.randn(shape[-1]).expand(shape)
    ours, exact = (
        [y, *torch.autograd.grad(y, leaves, seed.to(y.dtype))]
        for y in (add_gated(*leaves), plain(*leaves))
    )
    assert max(map(error, ours, exact)) < 1e-6


def test_the_sigmoid_keeps_its_digits_everywhere():
    gates = torch.cat(
        [torch.linspace(-80, 80, 100_001), torch.tensor([-1e30, 1e30, torch.inf, torch.nan])]
    )
    y = add_gated(torch.zeros_like(gates), torch.cat([torch.ones_like(gates), gates]))
    torch.testing.assert_close(
        y.double(), gates.double().sigmoid(), rtol=3e-7, atol=1e-37, equal_nan=True
    )


def test_higher_derivatives_and_transforms():
    x, mixed = torch.randn(3, 4), torch.randn(3, 8, requires_grad=True)

    def derivatives(function):
        y = function(x, mixed)
        (slope,) = torch.autograd.grad(y.square().sum(), mixed, create_graph=True)
        seeds = torch.eye(12, dtype=y.dtype).view(12, 3, 4)
        with forward_ad.dual_level():
            tangent = forward_ad.unpack_dual(function(x, forward_ad.make_dual(mixed, mixed)))[1]
        return [
            *torch.autograd.grad(y, mixed, seeds, retain_graph=True, is_grads_batched=True),
            *torch.autograd.grad(slope.square().sum(), mixed),
            tangent,
            torch.func.grad(lambda scale: (scale * function(x, mixed)).sum())(torch.tensor(2.0)),
            torch.func.vmap(function)(x, mixed),
        ]

    assert max(map(error, derivatives(add_gated), derivatives(plain))) < 2e-6
