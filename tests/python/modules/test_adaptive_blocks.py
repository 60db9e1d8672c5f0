"""Blocks whose input sets their steps."""

import copy
import pickle

import pytest
import torch
from oracle import adapt_at_random, error, legs_loop
from torch.nn import functional

import lagssm_torch as lag
from lagssm_torch import bases, warps

KINDS = ["gated", "tanh"]


def small(kind="tanh", size=4, **options):
    options = {"basis": bases.Legendre(size), "dt": [0.02, 0.3], "kind": kind} | options
    return adapt_at_random(lag.LagSSMModel(2, 3, 5, 2, adaptive=True, **options))


@pytest.mark.parametrize("kind", KINDS)
def test_it_starts_as_the_fixed_model(kind):
    models, x = [], torch.randn(2, 90, 2)
    for adaptive in (False, True):
        torch.manual_seed(1)
        models.append(
            lag.LagSSMModel(2, 3, 5, 2, basis=bases.Legendre(4), kind=kind, adaptive=adaptive)
        )
    assert max(map(error, models[1](x), models[0](x))) < 2e-6
    assert lag.LagSSMBlock(3, adaptive=True).layer.state_size == 4


@pytest.mark.parametrize("kind", KINDS)
def test_a_block_follows_its_formula(kind, device):
    block = adapt_at_random(lag.LagSSMBlock(5, dt=0.1, kind=kind, adaptive=True, learn_dt=True))
    exact, x = copy.deepcopy(block).double(), torch.randn(2, 50, 5, requires_grad=True)
    steps, lengths = torch.rand(2, 50), torch.tensor([50, 20])
    u = exact.norm(x.double()) if kind == "gated" else x.double()
    decays = exact.step_map(u).exp() * steps[..., None] * exact.layer.dt
    y, _ = legs_loop(u, decays, exact.layer.C, exact.layer.D, None, lengths)
    y = functional.glu(exact.mix(functional.gelu(y))) if kind == "gated" else exact.mix(y.tanh())
    expected = (x + y) * (torch.arange(50) < lengths[:, None])[..., None]
    steps = steps.clone()
    steps[1, 20:] = torch.nan
    ours, _ = block.to(device)(x.to(device), None, lengths.to(device), steps=steps.to(device))
    results = [
        [y, *torch.autograd.grad(y.sin().sum(), [x, *own.parameters()])]
        for y, own in ((ours, block), (expected, exact))
    ]
    assert max(map(error, *results)) < 2e-5


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("size", "dtype", "bound"),
    [
        (1, torch.float32, 2e-5),
        (4, torch.float32, 2e-5),
        (8, torch.float32, 1e-4),
        (8, torch.float64, 1e-9),
    ],
)
def test_steps_and_streams_agree_with_forward(size, dtype, bound, kind):
    model, x = small(kind, size, dtype=dtype), torch.randn(7, 100, 2, dtype=dtype)
    y, states = model(x)
    assert error(model.step(x[:, -1], model(x[:, :-1])[1])[0], y[:, -1]) < bound
    assert error(model(x[0])[0], y[0]) < bound
    whole, cut = lag.Stream(model, 7), lag.Stream(model, 7)
    streamed = whole(x)
    assert torch.equal(torch.cat([cut(piece) for piece in x.split([1, 40, 2, 57], 1)], 1), streamed)
    assert error(streamed, y) < bound
    assert error(whole.state, states) < bound
    cut.state = states
    assert error(cut(x), model(x, states)[0]) < bound
    cut.reset(settled=True)
    assert error(cut(0 * x), model(torch.zeros(7, 30_000, 2, dtype=dtype))[0][:, -100:]) < 1e-3


def test_it_saves_resamples_and_freezes(tmp_path):
    model, x = small(learn_dt=True), torch.randn(2, 60, 2)
    y, _ = model(x)
    lag.save_checkpoint(model, tmp_path / "model.pt")
    lag.load_checkpoint(loaded := small(learn_dt=True), tmp_path / "model.pt")
    for each in (loaded, lag.frozen(model), pickle.loads(pickle.dumps(model))):
        assert error(each(x)[0], y) < 2e-6
    block, u = model.stack.blocks[0], torch.randn(2, 60, 5)
    assert error(lag.resampled(block, 2)(u.repeat_interleave(2, 1))[0][:, 1::2], block(u)[0]) < 2e-5
    with pytest.raises(lag.CheckpointError, match="step_map"):
        fixed = lag.LagSSMModel(
            2, 3, 5, 2, basis=bases.Legendre(4), dt=[1, 1], kind="tanh", learn_dt=True
        )
        lag.load_checkpoint(fixed, tmp_path / "model.pt")


@pytest.mark.parametrize("learn_dt", [False, True])
def test_it_compiles_and_exports(learn_dt):
    model, x = small(learn_dt=learn_dt), torch.randn(2, 60, 2)
    torch.compiler.reset()
    results = [
        [y, *torch.autograd.grad(y.sin().sum(), list(model.parameters()))]
        for y in (torch.compile(model, fullgraph=True, backend="aot_eager")(x)[0], model(x)[0])
    ]
    assert max(map(error, *results)) < 2e-5
    for program in (torch.export.export(model, (x,)), lag.export_program(model, (x,))):
        assert max(map(error, program.module()(x), model(x))) < 2e-5


def test_steps_never_overflow_and_half_types_keep_them_in_float32():
    block, x = (
        adapt_at_random(lag.LagSSMBlock(4, kind="tanh", adaptive=True)),
        1e4 * torch.randn(2, 30, 4),
    )
    block(x)[0].sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in block.parameters())
    assert block.half()(x.half() / 100)[0].isfinite().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": bases.Legendre(9)}, r"Legendre\(1 to 8\).* got .*Legendre\(9\)"),
        ({"warp": warps.Window()}, "got Window"),
        ({"basis": bases.Laguerre(4)}, "Laguerre"),
        ({"hold": "foh"}, "under foh"),
        ({"carrier": 0.1}, "on carriers"),
        ({"layer": lag.TimeVaryingLayer(4)}, "got a TimeVaryingLayer"),
    ],
)
def test_a_memory_that_cannot_adapt_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        lag.LagSSMBlock(4, adaptive=True, **options)


def test_a_stream_refuses_matrices_that_steps_would_ignore():
    block = lag.LagSSMBlock(4, adaptive=True)
    block.layer.A.mul_(0.9)
    with pytest.raises(RuntimeError, match="A or B was edited"):
        lag.Stream(block)
