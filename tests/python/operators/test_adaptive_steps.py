"""LegS with a step for each sample and channel, held to a float64 loop of matrix exponentials."""

import random

import pytest
import torch
from operator_cases import LAYOUTS
from oracle import error, legs_loop, legs_system, long_loop

import lagssm_torch as lag
from lagssm_torch import bases, warps

ops = torch.ops.lagssm


def bound_for(size, dtype=torch.float32):
    return 1e-9 if dtype == torch.float64 else 1e-4 if 4 < size <= 8 else 2e-5


def compare(layer, u, steps, state=None, lengths=None, resets=None):
    groups = torch.arange(layer.channels) * len(layer.dt) // layer.channels
    inside = steps if lengths is None else steps.nan_to_num()
    decays = (inside if steps.ndim == 3 else inside[..., None]).cpu() * layer.dt.cpu()[groups]
    decays = decays * layer.memory.warp.rate
    y, last = legs_loop(u, decays, layer.C, layer.D, state, lengths, resets)
    if layer.bidirectional:
        back = legs_loop(u, decays, layer.C_reverse, 0 * layer.D, None, lengths, resets, True)
        y, last = y + back[0], torch.stack([last, back[1]])
    lengths, resets = (x if x is None else x.to(u.device) for x in (lengths, resets))
    ours = layer(u, state, lengths, steps=steps, resets=resets)
    leaves = [
        x for x in (u, steps, state, *layer.parameters()) if x is not None and x.requires_grad
    ]
    seeds = [torch.randn_like(x) + x.detach() for x in (y, last)]
    mine, exact = (
        [
            *results,
            *torch.autograd.grad(
                results, leaves, [s.to(r) for s, r in zip(seeds, results, strict=True)]
            ),
        ]
        for results in (ours, (y, last))
    )
    bound = bound_for(layer.state_size, u.dtype)
    if layer.learn_dt:  # whose gradient sums terms that can cancel, so it is held to their size
        at = 2 + [x is layer.log_dt for x in leaves].index(True)
        terms = (exact[3] * steps.detach()).nan_to_num().norm().item()
        got, known = mine.pop(at), exact.pop(at)
        assert (got - known).abs().max() < bound * max(known.abs().max().item(), terms)
    assert max(map(error, mine, exact)) < bound


@pytest.mark.parametrize("seed", range(60))
def test_random_calls(seed, device, two_threads):
    pick = random.Random(seed)
    size, dtype = seed % 9 + 1, pick.choice([torch.float32, torch.float32, torch.float64])
    batch, channels, length = (
        pick.choice([1, 2, 5]),
        pick.choice([1, 3, 8, 19]),
        pick.choice([2, 33, 64, 150]),
    )
    options = dict(dtype=dtype, device=device)
    layer = lag.LagSSMLayer(
        channels,
        warps.Exponential(pick.choice([1, 1.5])),
        bases.Legendre(size),
        [0.3, 0.003][:channels],
        learn_dt=pick.random() < 0.6,
        bidirectional=pick.random() < 0.3,
        **options,
    )
    u = pick.choice(list(LAYOUTS.values()))(torch.randn(batch, length, channels, **options))
    steps = torch.randn(u.shape[: pick.choice([2, 3, 3])], **options).mul(2).exp()
    steps[0, 1] = 0
    state = lengths = resets = None
    if not layer.bidirectional and pick.random() < 0.6:
        state = torch.randn(batch, channels, size, **options).requires_grad_()
    if pick.random() < 0.5:
        lengths = torch.tensor([length - 1] + [pick.randint(0, length) for _ in range(batch - 1)])
        for row, end in enumerate(lengths):
            u[row, end:] = steps[row, end:] = torch.nan
    if pick.random() < 0.5:
        resets = torch.rand(batch, length) < pick.choice([0.02, 0.3])
    compare(layer, u.requires_grad_(), steps.requires_grad_(), state, lengths, resets)


@pytest.mark.parametrize(
    ("batch", "channels", "size"), [(1, 1, 4), (2, 3, 2), (1, 8, 8), (1, 40, 1)]
)
@pytest.mark.parametrize("bidirectional", [False, True])
def test_long_rows_are_shared_between_lanes_and_threads(
    bidirectional, batch, channels, size, device, two_threads
):
    layer = lag.LagSSMLayer(
        channels,
        basis=bases.Legendre(size),
        dt=1e-3,
        learn_dt=True,
        bidirectional=bidirectional,
        device=device,
    )
    length = 7000 if channels == 8 else 3000
    u, steps = (
        x(batch, length, channels, device=device).requires_grad_()
        for x in (torch.randn, torch.rand)
    )
    state = (
        None
        if bidirectional
        else torch.randn(batch, channels, size, device=device).requires_grad_()
    )
    resets = (torch.arange(length) == 2100).repeat(batch, 1)
    compare(layer, u, steps, state, torch.tensor([length - 7, 900][:batch]), resets)


@pytest.mark.parametrize("size", [1, 4, 8])
@pytest.mark.parametrize("noise", [0, 1])
def test_small_steps_neither_stall_the_state_nor_its_gradient(noise, size, device):
    channels = 16 if device == "cpu" else 1  # enough that the row is not cut into segments
    u, C = 3 + noise * torch.randn(100_000), torch.randn(1, size)
    A, B = legs_system(size, [1e-4])
    expected, last = long_loop(u, A[0], B[0], C[0])
    x = u.view(1, -1, 1).repeat(1, 1, channels).to(device).requires_grad_()
    y, state = ops.legs_ssm(x, torch.full_like(x, 1e-4), C.repeat(channels, 1).to(device))
    (grad_u,) = torch.autograd.grad(y, x, x.flip(1))
    results = y[0, :, 0], grad_u.flip(1)[0, :, 0], state[0, 0]
    assert max(map(error, results, (expected, expected, last))) < bound_for(size)


@pytest.mark.parametrize("groups", [1, 2, 3, 4])
def test_decays_for_groups_of_channels(groups, device):
    shapes = (2, 9, 4), (2, 9, groups), (4, 3), (4,), (2, 4, 3)
    inputs = [torch.rand(shape, device=device).double().requires_grad_() for shape in shapes]
    assert torch.autograd.gradcheck(ops.legs_ssm, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(ops.legs_ssm, inputs, fast_mode=True)
    u, decays, *rest = inputs
    expected = legs_loop(u, decays[..., torch.arange(4) * groups // 4], *rest)
    assert max(map(error, ops.legs_ssm(*inputs), expected)) < 1e-12


@pytest.mark.parametrize("size", [3, 12])
def test_every_method_takes_steps_by_channel(size, device):
    layer = lag.LagSSMLayer(3, basis=bases.Legendre(size), dt=[0.1, 0.5], device=device)
    u, steps = torch.rand(2, 2, 9, 3, device=device)
    y, last = layer(u, steps=steps)
    assert error(layer.states(u, steps=steps)[:, -1], last) < 2e-5
    assert error(layer(u[1], steps=steps[1])[0], y[1]) < 2e-5
    state = layer.encode(u[:, :8], steps=steps[:, :8])
    assert error(layer.step(u[:, 8], state, steps=steps[:, 8])[0], y[:, 8]) < 2e-5
    assert error(layer.step(u[0, 8], state[0], steps=steps[0, 8])[0], y[0, 8]) < 2e-5
    assert error(layer(u, steps=torch.ones(2, 9, 3, device=device).long())[0], layer(u)[0]) < 2e-5
    assert layer(u[:, :0], steps=steps[:, :0])[0].shape == (2, 0, 3)


def test_a_huge_step_replaces_the_state_and_no_nan_crosses_a_reset(device):
    layer = lag.LagSSMLayer(1, basis=bases.Legendre(3), dt=10, learn_dt=True, device=device)
    u, steps = torch.randn(1, 200, 1, device=device), torch.full((1, 200), 3e38, device=device)
    u[0, 5], resets = torch.nan, (torch.arange(200, device=device) == 70)[None]
    y, _ = layer(u, steps=steps, resets=resets)
    assert error(y[:, 70:], u[:, 70:] * (layer.C[0, 0] + layer.D)) < 2e-5


@pytest.mark.parametrize("size", [2, 12])
@pytest.mark.parametrize("bad", [-1e-3, torch.nan, torch.inf])
def test_a_bad_step_is_named(bad, size):
    layer, steps = lag.LagSSMLayer(4, basis=bases.Legendre(size)), torch.ones(2, 50, 4)
    steps[0, 0, 0], steps[1, 30, 2] = -0.0, bad
    with pytest.raises(
        RuntimeError,
        match="steps must be finite and not negative, got .* in row 1 at time 30 and index 2",
    ):
        layer(torch.ones(2, 50, 4), steps=steps)


def test_steps_that_do_not_fit_are_refused():
    u = torch.ones(2, 5, 4)
    with pytest.raises(RuntimeError, match=r"steps must have shape .*\[2, 5, 4\], got \[2, 5, 2\]"):
        lag.LagSSMLayer(4)(u, steps=torch.ones(2, 5, 2))
    with pytest.raises(ValueError, match="by channel only for Exponential .* has Window"):
        lag.LagSSMLayer(4, warps.Window(), bases.Legendre(2))(u, steps=u)


def test_backward_saves_only_the_inputs_and_weights():
    layer, saved = lag.LagSSMLayer(4, basis=bases.Legendre(8), learn_dt=True), []
    u, steps = (torch.rand(2, 99, 4, requires_grad=True) for _ in range(2))
    with torch.autograd.graph.saved_tensors_hooks(
        lambda x: saved.append(x.data_ptr()) or x, lambda x: x
    ):
        layer(u, steps=steps)
    assert set(saved) == {x.data_ptr() for x in (u, steps, *layer.parameters())}


@pytest.mark.parametrize("size", [1, 4, 8])
@pytest.mark.parametrize("bidirectional", [False, True])
def test_transforms_take_the_portable_form(bidirectional, size):
    layer = lag.LagSSMLayer(
        3, basis=bases.Legendre(size), dt=[1e-4, 0.5], learn_dt=True, bidirectional=bidirectional
    ).double()
    u, steps = torch.rand(2, 3, 70, 3).double()
    state = None if bidirectional else torch.randn(3, 3, size).double()
    lengths, resets = torch.tensor([70, 0, 31]), torch.rand(3, 70) < 0.03
    u[2, 31:] = steps[2, 31:] = torch.nan

    def loss(u, steps, weights):
        options = {"steps": steps, "resets": resets}
        results = torch.func.functional_call(layer, weights, (u, state, lengths), options)
        return sum(x.sin().sum() for x in results)

    weights = dict(layer.named_parameters())
    *signals, of_weights = torch.func.grad(loss, (0, 1, 2))(u, steps, weights)
    leaves = [u.requires_grad_(), steps.requires_grad_(), *weights.values()]
    expected = torch.autograd.grad(loss(u, steps, weights), leaves)
    assert max(map(error, [*signals, *of_weights.values()], expected)) < 1e-9
