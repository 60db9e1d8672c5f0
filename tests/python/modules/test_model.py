"""LagSSMModel, and the tanh block."""

import copy
import io
import pickle

import pytest
import torch
from oracle import assert_same_with_gradients, error, model_loop
from torch import nn
from torch.utils.checkpoint import checkpoint

import lagssm_torch as lag
from lagssm_torch import bases

KINDS = pytest.mark.parametrize("kind", ["gated", "tanh"])


def small(kind="tanh", **options):
    return lag.LagSSMModel(
        2, 3, channels=5, depth=2, kind=kind, basis=bases.Legendre(4), dt=[0.01, 0.3], **options
    )


@KINDS
def test_it_is_its_formula(kind, device):
    model, x = small(kind, device=device), torch.randn(2, 60, 2, device=device, requires_grad=True)
    y, states = model_loop(model, x)
    assert_same_with_gradients(model(x), [y, torch.stack(states)], [x, *model.parameters()])
    alone, none = model(x[0], return_state=False)
    assert none is None and error(alone, y[0]) < 2e-5


def test_a_tanh_block_has_no_norm():
    assert [name for name, _ in small().stack.blocks[0].named_children()] == ["layer", "mix"]
    assert [name for name, _ in small().named_children()] == ["encoder", "stack", "head"]


@KINDS
def test_padding_reaches_no_output_or_gradient(kind):
    model, x = small(kind), torch.randn(2, 40, 2)
    x[1, 9:] = torch.nan
    y, states = model(x, None, [40, 9])
    assert not y[1, 9:].any()
    assert_same_with_gradients([y[1, :9], states[:, 1]], model(x[1, :9]), list(model.parameters()))


def test_it_steps_and_resets_and_hooks_see_that():
    model, x, seen = small(), torch.randn(2, 12, 2), []
    resets = torch.arange(24).view(2, 12) == 5
    y, last = model(x, resets=resets)
    assert error(y[0, 5:], model(x[0, 5:])[0]) < 2e-5
    for module in (model, model.head):
        module.register_forward_hook(lambda own, given, _: seen.append(given[0].shape))
    states = None
    for time in range(12):
        one, states = model.step(x[:, time], states, resets=resets[:, time])
        assert error(one, y[:, time]) < 2e-5
    assert error(states, last) < 2e-5
    assert seen == [(2, 1, 5), (2, 1, 2)] * 12


def test_dropout_drops_the_branch_in_training_alone():
    block, x = lag.LagSSMBlock(16, dropout=0.25, kind="tanh"), torch.randn(8, 200, 16)
    branch, y = block.mix(block.layer(x)[0].tanh()), block(x)[0]
    assert (y == x).float().mean().item() == pytest.approx(0.25, abs=0.02)
    assert error(y, x + branch.where(y != x, 0) / 0.75) < 1e-6
    assert error(block.eval()(x)[0], x + branch) < 1e-6


@KINDS
def test_files_and_copies(kind):
    model, fresh, x = small(kind, learn_dt=True), small(kind, learn_dt=True), torch.randn(2, 9, 2)
    lag.save_checkpoint(model, file := io.BytesIO())
    lag.load_checkpoint(fresh, io.BytesIO(file.getvalue()))
    for twin in (fresh, copy.deepcopy(model), pickle.loads(pickle.dumps(model)), lag.frozen(model)):
        assert error(twin(x)[0], model(x)[0]) < 1e-6
    other = small("gated" if kind == "tanh" else "tanh", learn_dt=True)
    with pytest.raises(lag.CheckpointError, match="norm"):
        lag.load_checkpoint(other, io.BytesIO(file.getvalue()))


def test_resampling_gives_it_the_timescales_of_the_new_rate():
    model, x = small(learn_dt=True), torch.randn(2, 30, 2)
    expected = model(x, steps=torch.full((2, 30), 0.5))[0]
    assert error(lag.resampled(model, 2)(x)[0], expected) < 2e-5


@KINDS
def test_it_compiles_exports_and_recomputes(kind):
    model, lengths = small(kind, learn_dt=True), torch.tensor([20, 7])
    x = torch.randn(2, 20, 2, requires_grad=True)
    torch.compiler.reset()
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True, dynamic=True)
    for call in (compiled, lambda *given: checkpoint(model, *given, use_reentrant=False)):
        results = call(x, None, lengths), model(x, None, lengths)
        assert_same_with_gradients(*results, [x, *model.parameters()])
    program = torch.export.export(
        model, (x.detach(),), dynamic_shapes=({1: torch.export.Dim.DYNAMIC},)
    )
    x = torch.randn(2, 33, 2)
    assert max(map(error, program.module()(x), model(x))) < 1e-6


def test_casts_and_autocast():
    model, x = small(), torch.randn(2, 30, 2)
    expected = model_loop(model, x)[0]
    with torch.autocast("cpu"):
        assert error(model(x)[0], expected) < 0.05
    assert error(model.double()(x.double())[0], expected) < 1e-11
    assert {each.dtype for each in small(dtype=torch.float64).parameters()} == {torch.float64}


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: small("relu"), ValueError, "kind must be 'gated' or 'tanh', got 'relu'"),
        (lambda: lag.LagSSMModel(0, 1, 4, 1), ValueError, "inputs must be at least 1, got 0"),
        (lambda: lag.LagSSMModel(1, 1.5, 4, 1), TypeError, "outputs must be an integer"),
        (lambda: lag.LagSSMModel(1, 1, -4, 1), ValueError, "channels must be at least 1"),
        (lambda: small(layer=nn.GRU(5, 5)), TypeError, "would share"),
        (lambda: small()(torch.ones(1, 9, 5)), ValueError, r"inputs = 2\).*got \(1, 9, 5\)"),
        (lambda: small().step(torch.ones(1, 9, 2)), ValueError, "inputs = 2.*for one step"),
        (lambda: small(bidirectional=True).step(torch.ones(2)), ValueError, "cannot step"),
    ],
)
def test_misuse(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
