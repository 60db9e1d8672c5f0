"""State in and out, uneven lengths, causality and determinism."""

import random

import pytest
import torch
from oracle import error, long_loop, loop

import lagssm_torch as lag
from lagssm_torch import bases


def make(kind=lag.LagSSMLayer, channels=5, **options):
    return kind(channels, basis=bases.Legendre(20), dt=[0.003, 0.05], **options)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", [lag.LagSSMLayer, lag.LagSSMBlock])
def test_a_stream_cut_anywhere_equals_one_call(seed, kind, device):
    model = make(kind, hold=["zoh", "foh", "dirac"][seed % 3], dtype=torch.float64, device=device)
    u = torch.randn(2, 300, 5, dtype=torch.float64, device=device, requires_grad=True)
    start = torch.randn_like(model(u)[1], requires_grad=True)
    whole, last = model(u, start)

    cuts = sorted([0, 1, 1, 2, *random.Random(seed).sample(range(300), 4)])
    state, pieces = start, []
    for piece in u.tensor_split(cuts, dim=1):
        if piece.shape[1] == 1:
            y, state = model.step(piece[:, 0], state)
            pieces.append(y[:, None])
        else:
            y, state = model(piece, state)
            pieces.append(y)
    streamed = torch.cat(pieces, 1)
    assert error(streamed, whole) < 1e-12
    assert error(state, last) < 1e-12

    leaves = [u, start, *model.parameters()]
    seeds = [torch.randn_like(whole), torch.randn_like(last)]
    ours = torch.autograd.grad([streamed, state], leaves, seeds)
    for mine, theirs in zip(ours, torch.autograd.grad([whole, last], leaves, seeds), strict=True):
        assert error(mine, theirs) < 1e-11


def test_the_layer_is_the_recurrence(device):
    layer, u = make(device=device), torch.randn(2, 90, 5, device=device)
    y, last, states = loop(u, layer.A, layer.B, layer.C, layer.D)
    assert error(layer(u)[0], y) < 2e-5
    assert error(layer.encode(u), last) < 2e-5
    assert error(layer.states(u), states) < 2e-5
    assert error(layer.step(u[:, 0])[0], y[:, 0]) < 2e-5


@pytest.mark.parametrize("kind", [lag.LagSSMLayer, lag.LagSSMBlock])
@pytest.mark.parametrize("padding", [torch.nan, torch.inf, 1e30])
def test_a_padded_row_equals_that_row_alone(kind, padding, device):
    model = make(kind, dtype=torch.float64, device=device)
    lengths = [100, 0, 37, 64]
    u = torch.randn(4, 100, 5, dtype=torch.float64, device=device)
    for row, end in enumerate(lengths):
        u[row, end:] = padding
    leaves = [u.requires_grad_(), *model.parameters()]
    y, last = model(u, lengths=lengths)
    loss_alone = 0
    for row, end in enumerate(lengths):
        y_alone, last_alone = model(u[row : row + 1, :end])
        assert error(y[row, :end], y_alone[0]) < 1e-12
        assert error(last[row], last_alone[0]) < 1e-12
        assert not y[row, end:].any()
        loss_alone += y_alone.sin().sum() + last_alone.sin().sum()
    ours = torch.autograd.grad(y.sin().sum() + last.sin().sum(), leaves)
    for mine, theirs in zip(ours, torch.autograd.grad(loss_alone, leaves), strict=True):
        assert error(mine, theirs) < 1e-11


@pytest.mark.parametrize("spike", [1e10, torch.inf, -torch.inf, torch.nan])
@pytest.mark.parametrize(("length", "at"), [(4, 2), (100, 37), (100, 99), (3000, 1029), (3000, 64)])
def test_a_spike_leaves_the_past_and_its_neighbours_as_they_were(spike, length, at, device):
    layer, u = make(device=device), torch.randn(3, length, 5, device=device)
    spiked = u.clone()
    spiked[1, at, 2] = spike
    untouched = torch.ones_like(u, dtype=torch.bool)
    untouched[1, at:, 2] = False
    for call in (lambda x: layer(x)[0], layer.states):
        clean, hit = call(u), call(spiked)
        assert torch.equal(hit[untouched], clean[untouched])
        assert not (hit[1, at, 2].abs() < 1e4).all()


@pytest.mark.parametrize("with_state", [False, True])
def test_a_nan_gradient_reaches_no_later_input(with_state, device):
    layer, u = make(device=device), torch.randn(8, 700, 5, device=device, requires_grad=True)
    y, _ = layer(u, torch.randn(8, 5, 20, device=device) if with_state else None)
    seed = torch.randn_like(y)
    (clean,) = torch.autograd.grad(y, u, seed, retain_graph=True)
    seed[0, 70, 0] = torch.nan
    (hit,) = torch.autograd.grad(y, u, seed)
    assert hit[0, :71, 0].isnan().all()
    assert torch.equal(hit[:, 71:], clean[:, 71:])


@pytest.mark.parametrize("learn_dt", [False, True])
def test_runs_repeat_bit_for_bit(learn_dt, device, two_threads):
    layer = make(channels=48, learn_dt=learn_dt, device=device)
    u = torch.randn(9, 700, 48, device=device, requires_grad=True)

    def once():
        y, last = layer(u)
        return y, last, *torch.autograd.grad(y.square().sum(), [u, *layer.parameters()])

    first = once()
    for _ in range(3):
        assert all(map(torch.equal, once(), first))


def test_100_000_steps_stay_within_2e_5(device):
    layer = lag.LagSSMLayer(1, dt=1e-4, device=device).requires_grad_(False)
    layer.D.zero_()
    u = torch.randn(1, 100_000, 1, device=device) + 0.5
    y, last = long_loop(u.flatten(), layer.A[0], layer.B[0], layer.C[0])
    whole, state = layer(u)
    assert error(whole.flatten(), y) < 2e-5
    assert error(state.flatten(), last) < 2e-5

    state, stepped = None, []
    for sample in u.unbind(1):
        output, state = layer.step(sample, state)
        stepped.append(output)
    assert error(torch.cat(stepped).flatten(), y) < 2e-5
    assert error(state.flatten(), last) < 2e-5


def test_an_impulse_response_is_never_cut_short(device):
    layer = lag.LagSSMLayer(1, dt=1e-3, device=device)
    u = torch.zeros(1, 40_000, 1, device=device)
    u[0, 0] = 1
    expected = long_loop(u.flatten(), layer.A[0], layer.B[0], layer.C[0])[0]
    assert expected[-1].abs() < 1e-15
    assert error(layer(u)[0].flatten()[-100:], expected[-100:]) < 1e-3


@pytest.mark.parametrize("flushing", [False, True])
def test_the_floating_point_mode_is_left_as_it_was(flushing, two_threads):
    layer, tiny = make(channels=32), torch.tensor([1e-30])
    torch.set_flush_denormal(flushing)
    try:
        layer(torch.randn(8, 500, 32))[0].sum().backward()
        assert ((tiny * 1e-10).view(torch.int32).item() == 0) == flushing
    finally:
        torch.set_flush_denormal(False)
    assert (tiny.expand(1_000_000).contiguous() * 1e-10).view(torch.int32).all()  # on every thread
