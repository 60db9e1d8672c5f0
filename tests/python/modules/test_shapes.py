"""Shapes and containers that torch's own modules would lead a user to expect."""

import numpy as np
import pytest
import torch
from oracle import error, loop

import lagssm_torch as lag
from lagssm_torch import bases

SMALL = dict(basis=bases.Legendre(5))
MODELS = {
    "layer": lambda: lag.LagSSMLayer(3, **SMALL),
    "learned": lambda: lag.LagSSMLayer(3, **SMALL, learn_dt=True, hold="foh"),
    "block": lambda: lag.LagSSMBlock(3, **SMALL),
    "stack": lambda: lag.LagSSMStack(3, 2, **SMALL),
}


def test_a_single_sequence_is_the_recurrence():
    layer, u = MODELS["layer"](), torch.randn(20, 3)
    y, last, states = loop(u[None], layer.A, layer.B, layer.C, layer.D)
    results = *layer(u), layer.states(u), layer.encode(u)
    assert max(map(error, results, (y[0], last[0], states[0], last[0]))) < 2e-5


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("compiled", [False, True])
def test_a_single_sequence_streams_as_a_batch_of_one(compiled, kind):
    model, u, resets = MODELS[kind](), torch.randn(20, 3), torch.arange(20) == 4
    timing = {"resets": resets} | ({} if kind == "learned" else {"steps": torch.rand(20)})
    y, last = model(u[None], **{name: each[None] for name, each in timing.items()})

    def in_three(u):
        state, pieces = None, []
        for part in (slice(0, 9), slice(9, 19)):
            piece, state = model(u[part], state, **{k: v[part] for k, v in timing.items()})
            pieces.append(piece)
        piece, state = model.step(u[19], state, **{k: v[19] for k, v in timing.items()})
        return torch.cat([*pieces, piece[None]]), state

    torch.compiler.reset()
    run = torch.compile(in_three, fullgraph=True, backend="eager") if compiled else in_three
    assert max(map(error, run(u), (y[0], last.squeeze(-3)))) < 1e-5


@pytest.mark.parametrize("method", ["forward", "states", "encode"])
def test_so_do_both_directions_and_a_time_warp(method):
    u = torch.randn(20, 3)
    for layer in (
        lag.LagSSMLayer(3, **SMALL, bidirectional=True),
        lag.TimeVaryingLayer(3, **SMALL),
    ):
        alone, batched = (getattr(layer, method)(each) for each in (u, u[None]))
        if method == "forward":
            assert torch.equal(alone[0], batched[0][0])
            alone, batched = alone[1], batched[1]
        assert torch.equal(alone, batched.squeeze(-4 if method == "states" else -3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(state=torch.ones(1, 3, 5)), r"no batch, state must have shape \(channels, N\)"),
        (dict(steps=torch.ones(1, 20)), r"no batch, steps must have shape \(length,\)"),
        (dict(lengths=[5]), r"with lengths, u must have shape \(batch, length, channels\)"),
    ],
)
@pytest.mark.parametrize("kind", ["layer", "block"])
def test_a_single_sequence_refuses_the_arguments_of_a_batch(kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        MODELS[kind]()(torch.ones(20, 3), **arguments)


@pytest.mark.parametrize("shape", [(7,), (1, 7)])
def test_channels_can_share_a_kernel(shape, device):
    u, kernel = torch.randn(2, 40, 3, device=device), torch.randn(shape, device=device)
    y = lag.convolve(u, kernel.requires_grad_())
    assert (
        error(y[1, :, 2], np.convolve(u[1, :, 2].cpu(), kernel.detach().cpu().view(7))[:40]) < 1e-5
    )
    expected = torch.stack([u[:, : 40 - lag].sum() for lag in range(7)]).view(shape)
    assert error(*torch.autograd.grad(y.sum(), kernel), expected) < 1e-5
    assert error(lag.convolve(u[1], kernel), y[1]) < 1e-6


@pytest.mark.parametrize("container", [list, tuple])
def test_a_list_of_blocks_is_resampled_and_frozen_once_each(container):
    block = lag.LagSSMBlock(3, **SMALL, dt=0.1, learn_dt=True)
    blocks = lag.frozen(lag.resampled(container([block, block]), 2))
    assert type(blocks) is container and blocks[0] is blocks[1]
    assert not blocks[0].layer.learn_dt
    assert (blocks[0].layer.dt.item(), block.layer.dt.item()) == pytest.approx((0.05, 0.1))
    with pytest.raises(TypeError, match="model must be a module or a list of them, got str"):
        lag.resampled([block, "block"], 2)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64, ">f4"])
def test_a_stream_takes_numpy_arrays(dtype):
    stack, u = MODELS["stack"](), np.sin(np.arange(60.0)).reshape(20, 3).astype(dtype)[::-1]
    u.flags.writeable = False
    expected, stream = stack(torch.tensor(u.astype(np.float32)))[0], lag.Stream(stack)
    first = stream(u[None, :10])[0]
    stream.state = stream.state.numpy()
    pieces = [first, stream(u[10:19]), stream.step(u[19])[None]]
    assert {piece.dtype for piece in pieces} == {np.dtype(dtype)}
    assert error(np.concatenate(pieces).astype(float), expected) < max(1e-5, np.finfo(dtype).eps)
    with pytest.raises(TypeError, match="u must have a floating dtype, got int16"):
        stream(np.ones((5, 3), np.int16))
