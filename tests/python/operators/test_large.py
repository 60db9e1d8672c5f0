import pytest
import torch
from oracle import error, long_loop

import lagssm_torch as lag

pytestmark = pytest.mark.large


def test_a_signal_with_more_than_2_to_the_31_elements(device):
    layer = lag.LagSSMLayer(16, basis=lag.bases.Legendre(4), dt=0.1, device=device).requires_grad_(
        False
    )
    layer.D.zero_()
    u = torch.zeros(1, 2**27 + 1000, 16, device=device)
    u[0, -500:] = torch.randn(500, 16)
    y, state = layer(u)
    expected, last = long_loop(u[0, -500:, 15], layer.A[0], layer.B[0], layer.C[15])
    assert error(y[0, -500:, 15], expected) < 2e-5
    assert error(state[0, 15], last) < 2e-5
    assert not y[0, :1000].any()


def test_states_with_more_than_2_to_the_31_elements(device):
    layer = lag.LagSSMLayer(32, dt=0.1, device=device)
    u = torch.randn(1, 2**20 + 100, 32, device=device)
    last = long_loop(u[0, -1000:, 31], layer.A[0], layer.B[0], layer.C[0])[1]
    assert error(layer.states(u)[0, -1, 31], last) < 2e-5


@pytest.mark.parametrize("with_state", [False, True])
def test_gradients_past_an_offset_of_2_to_the_31(with_state, device):
    layer = lag.LagSSMLayer(2, basis=lag.bases.Legendre(4), device=device)
    small = torch.randn(2, 300, 2, device=device, requires_grad=True)
    far_apart = (
        torch.empty_strided(small.shape, (2**31 + 7, 2, 1), device=device)
        .copy_(small.detach())
        .requires_grad_()
    )
    state = torch.randn(2, 2, 4, device=device) if with_state else None
    ours, theirs = (
        torch.autograd.grad(layer(u, state)[0], [u, layer.C], u) for u in (far_apart, small)
    )
    assert max(map(error, ours, theirs)) < 1e-6
