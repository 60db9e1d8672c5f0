"""A bidirectional layer is two plain ones, of which the second reads each piece from its end."""

import io

import pytest
import torch
from oracle import assert_same_with_gradients, error, loop_in_pieces, piece_by_piece
from test_resets import LAYERS, alone_on, packed
from torch.nn.utils import prune

import lagssm_torch as lag
from lagssm_torch import bases


def small(**options):
    return lag.LagSSMLayer(5, basis=bases.Legendre(8), dt=[0.01, 0.1], **options)


@pytest.mark.parametrize("kind", list(LAYERS))
@pytest.mark.parametrize("extras", ["", "lengths", "lengths resets"])
def test_every_method_is_two_loops(kind, extras, device):
    layer = small(bidirectional=True, device=device, **LAYERS[kind])
    u, resets, lengths = packed(70, device=device)
    options = {k: v for k, v in dict(lengths=lengths, resets=resets).items() if k in extras}
    if "lengths" in extras:
        u.detach()[2, 35:] = torch.nan
    ahead = loop_in_pieces(u, layer.A, layer.B, layer.C, layer.D, **options)
    back = loop_in_pieces(u, layer.A, layer.B, layer.C_reverse, **options, backwards=True)
    y, last, states = ahead[0] + back[0], *(torch.stack([ahead[i], back[i]]) for i in (1, 2))
    leaves = [u, *layer.parameters()]
    assert_same_with_gradients(layer(u, **options), [y, last], leaves)
    assert_same_with_gradients(layer(u, **options, return_state=False)[:1], [y], leaves)
    assert_same_with_gradients([layer.encode(u, **options)], [last], leaves)
    assert_same_with_gradients([layer.states(u, **options)], [states], leaves)


@pytest.mark.parametrize("kind", ["fixed", "window"])
def test_each_sample_keeps_its_step(kind, device):
    layer, plain = (
        small(bidirectional=both, device=device, **LAYERS[kind]) for both in (True, False)
    )
    u, resets, lengths = packed(70, device=device)
    steps = (1 + torch.arange(210, device=device).view(3, 70) // 20 % 2) / 2
    leaves = [u, steps.requires_grad_()] if kind == "fixed" else [u]
    passes = []
    for C, D, backwards in ((layer.C, layer.D, False), (layer.C_reverse, 0 * layer.D, True)):
        plain.C, plain.D = torch.nn.Parameter(C), torch.nn.Parameter(D)
        passes.append(
            piece_by_piece(alone_on(plain, u, steps), u, resets, None, lengths, backwards)
        )
    y, last, states = zip(*passes, strict=True)
    options = dict(lengths=lengths, steps=steps, resets=resets)
    actual = *layer(u, **options), layer.states(u, **options)
    assert_same_with_gradients(actual, [sum(y), torch.stack(last), torch.stack(states)], leaves)


@pytest.mark.parametrize("steps", [None, torch.rand(3, 20)])
def test_transforms_agree_with_the_kernels(steps):
    layer, (u, resets, lengths) = small(bidirectional=True), packed(20)

    def loss(u):
        y, last = layer(u, None, lengths, steps=steps, resets=resets)
        return y.square().sum() + last.square().sum()

    assert error(torch.func.grad(loss)(u), torch.autograd.grad(loss(u), u)[0]) < 2e-5


def test_what_needs_a_causal_layer_is_refused_with_the_reason():
    layer, u = small(bidirectional=True), torch.randn(2, 6, 5)
    block, stack = lag.LagSSMBlock(5, bidirectional=True), lag.LagSSMStack(5, 2, bidirectional=True)
    attempts = [("give one causal kernel", lambda: layer.kernel(4))]
    attempts.append(("pass its state", lambda: lag.distributed.SequenceParallel(layer)))
    attempts.append(("take a state", lambda: layer.encode(u, torch.zeros(2, 5, 8))))
    for model in (layer, block, stack):
        attempts.append(("step", lambda own=model: own.step(u[:, 0])))
        attempts.append(("stream", lambda own=model: lag.Stream(own)))
        attempts.append(("take a state", lambda own=model: own(u, own(u)[1])))
    for action, attempt in attempts:
        with pytest.raises(ValueError, match=f"bidirectional layer cannot {action}.*later samples"):
            attempt()
    with pytest.raises(AttributeError, match="bidirectional is True"):
        layer.bidirectional = False
    with pytest.raises(TypeError, match="bidirectional must be True or False, got 'no'"):
        small(bidirectional="no")


def test_checkpoints_hold_the_second_readout():
    layer, fresh, u = small(bidirectional=True), small(bidirectional=True), torch.randn(2, 9, 5)
    for saved, other in ((layer, small()), (small(), fresh)):
        lag.save_checkpoint(saved, file := io.BytesIO())
        with pytest.raises(lag.CheckpointError, match="C_reverse"):
            lag.load_checkpoint(other, io.BytesIO(file.getvalue()))
    lag.save_checkpoint(layer, file := io.BytesIO())
    lag.load_checkpoint(fresh, io.BytesIO(file.getvalue()))
    assert torch.equal(fresh(u)[0], layer(u)[0])


def test_the_second_readout_is_treated_as_the_first():
    layer = lag.LagSSMLayer(
        64, dt=1e-3, hold="dirac", learn_dt=True, bidirectional=True, device="meta"
    )
    layer.to_empty(device="cpu").reset_parameters()
    assert 0.9e-3 < layer.C_reverse.std() < 1.1e-3
    assert not torch.equal(layer.C, layer.C_reverse)
    assert torch.equal(layer.resampled(2).frozen().C_reverse, layer.C_reverse / 2)
    assert "bidirectional=True" in repr(layer)
    prune.l1_unstructured(layer, "C_reverse", 1.0)
    u = torch.randn(1, 9, 64, requires_grad=True)
    assert not torch.autograd.grad(layer(u)[0][:, 0].sum(), u)[0][:, 1:].any()
