"""Resets in the layers and blocks: every route gives what the pieces give alone."""

import copy

import pytest
import torch
from oracle import assert_same_with_gradients, error, piece_by_piece
from torch.utils.flop_counter import FlopCounterMode

import lagssm_torch as lag
from lagssm_torch import bases, warps

LAYERS = {
    "fixed": {},
    "foh": dict(hold="foh"),
    "window": dict(warp=warps.Window()),
    "learned": dict(learn_dt=True),
    "learned dirac": dict(learn_dt=True, hold="dirac"),
}


def packed(length=150, channels=5, device="cpu"):
    resets = torch.rand(3, length) < 0.04
    resets[0, 0], resets[1], resets[2, [0, length // 3, length - 1]] = True, False, True
    resets[2, 0] = False
    lengths = torch.tensor([length, length - 7, length // 2])
    u = torch.randn(3, length, channels, device=device, requires_grad=True)
    return u, resets.to(device), lengths.to(device)


def alone_on(layer, u, steps=None, start=None):
    def alone(row, times, state):
        piece = u[row : row + 1, times]
        options = {} if steps is None else {"steps": steps[row : row + 1, times]}
        options |= {} if state is None or start is None else {"start": start}
        return *layer(piece, state, **options), layer.states(piece, state, **options)

    return alone


@pytest.mark.parametrize("kind", list(LAYERS))
@pytest.mark.parametrize("with_state", [False, True])
@pytest.mark.parametrize("with_steps", [False, True])
def test_every_method(kind, with_state, with_steps, device):
    layer = lag.LagSSMLayer(
        5, basis=bases.Legendre(8), dt=[0.01, 0.1], device=device, **LAYERS[kind]
    )
    u, resets, lengths = packed(device=device)
    state = torch.randn(3, 5, layer.state_size, device=device, requires_grad=True)
    leaves = [u, state, *layer.parameters()]
    state = state if with_state else None
    steps = (
        (1 + torch.arange(450, device=device).view(3, 150) // 40 % 2) / 2 if with_steps else None
    )
    if with_steps and kind in ("fixed", "learned"):
        leaves.append(steps.requires_grad_())
    y, last, states = piece_by_piece(alone_on(layer, u, steps), u, resets, state, lengths)
    given, options = (u, state, lengths), dict(steps=steps, resets=resets)
    assert_same_with_gradients(layer(*given, **options), [y, last], leaves)
    assert_same_with_gradients(layer(*given, **options, return_state=False)[:1], [y], leaves)
    assert_same_with_gradients([layer.encode(*given, **options)], [last], leaves)
    assert_same_with_gradients([layer.states(*given, **options)], [states], leaves)


@pytest.mark.parametrize("basis", [bases.Legendre(6), bases.Fourier(5)])
def test_a_time_warp_starts_again(basis):
    layer, (u, resets, lengths) = lag.TimeVaryingLayer(5, basis=basis), packed(24)
    state = torch.randn(3, 5, layer.state_size)
    expected = piece_by_piece(alone_on(layer, u, start=9), u, resets, state, lengths)
    given, options = (u, state, lengths), dict(start=9, resets=resets)
    actual = *layer(*given, **options), layer.states(*given, **options)
    assert_same_with_gradients(actual, expected, [u, *layer.parameters()])
    first = layer.step(u[:, 0], state, start=9, resets=resets[:, 0])[0]
    assert error(first, expected[0][:, 0]) < 2e-5


def test_a_block_keeps_a_nan_in_its_piece():
    block, (x, resets, lengths) = lag.LagSSMBlock(5), packed()
    clean = block(x, None, lengths, resets=resets)
    assert error(clean[0][2, 50:60], block(x[2:, 50:60], resets=resets[2:, 50:60])[0][0]) < 2e-5
    x.detach()[2, :50] = torch.nan
    y, last = block(x, None, lengths, resets=resets)
    assert torch.equal(y[:, 50:], clean[0][:, 50:])
    assert torch.equal(last, clean[1])
    assert torch.autograd.grad(y[:, 50:].sum(), x)[0][:, 50:].isfinite().all()


@pytest.mark.parametrize("kind", [lag.LagSSMLayer, lag.LagSSMBlock])
@pytest.mark.parametrize("is_hooked", [False, True])
def test_a_loop_of_steps_agrees(kind, is_hooked):
    model, (u, resets, _) = kind(5), packed(40)
    if is_hooked:
        model.register_forward_hook(lambda *_: None)
    state, outputs = torch.randn(3, 5, 64), []
    expected = model(u, state, resets=resets)
    for sample, mask in zip(u.unbind(1), resets.unbind(1), strict=True):
        y, state = model.step(sample, state, resets=mask)
        outputs.append(y)
    assert_same_with_gradients([torch.stack(outputs, 1), state], expected, [u, *model.parameters()])


def test_hooks_do_not_lose_them():
    layer, (u, resets, _) = lag.LagSSMLayer(5), packed(40)
    hooked = copy.deepcopy(layer)
    hooked.register_forward_hook(lambda *_: None)
    for method in (lag.LagSSMLayer.encode, lag.LagSSMLayer.states):
        assert torch.equal(method(hooked, u, resets=resets), method(layer, u, resets=resets))


def test_half_precision_and_autocast():
    layer, (u, resets, _) = lag.LagSSMLayer(5), packed()
    expected = layer(u.bfloat16().float(), resets=resets)
    with torch.autocast("cpu", torch.bfloat16):
        y, last = layer(u.bfloat16(), resets=resets)
    assert torch.equal(y, expected[0].bfloat16())
    assert torch.equal(last, expected[1])


def test_flops_are_those_of_a_plain_call():
    u, resets, _ = packed()
    for layer in (lag.LagSSMLayer(5), lag.LagSSMLayer(5, learn_dt=True)):
        counts = []
        for options in ({}, {"resets": resets}):
            with FlopCounterMode(display=False) as counter:
                layer(u, **options)[0].sum().backward()
            counts.append(counter.get_total_flops())
        assert counts[0] == counts[1] > 0


def test_bad_resets_are_named():
    layer, u = lag.LagSSMLayer(2), torch.randn(3, 4, 2)
    with pytest.raises(TypeError, match="resets must be a tensor with one shape, got list"):
        layer(u, resets=[[True] * 4] * 3)
    with pytest.raises(
        ValueError, match=r"resets must have shape \(batch,\) = \(3,\), got \(3, 4\)"
    ):
        layer.step(u[:, 0], resets=torch.ones(3, 4).bool())
    for own in (layer, lag.TimeVaryingLayer(2)):
        with pytest.raises(RuntimeError, match="resets must have dtype bool, got Float"):
            own(u, resets=torch.ones(3, 4))
