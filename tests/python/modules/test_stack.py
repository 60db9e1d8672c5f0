"""The stack, and dropout in the block."""

import copy
import io

import pytest
import torch
from oracle import assert_same_with_gradients, error
from test_resets import packed
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

import lagssm_torch as lag
from lagssm_torch import bases, warps


def small(**options):
    return lag.LagSSMStack(5, 3, basis=bases.Legendre(8), dt=[0.01, 0.1], **options)


def test_it_is_its_blocks_in_a_row(device):
    stack, (x, resets, lengths) = small(device=device), packed(device=device)
    states = torch.randn(3, 3, 5, 8, device=device, requires_grad=True)
    options = dict(steps=torch.rand(3, 150, device=device), resets=resets)
    y, lasts = x, []
    for block, state in zip(stack.blocks, states, strict=True):
        y, last = block(y, state, lengths, **options)
        lasts.append(last)
    leaves = [x, states, *stack.parameters()]
    for given in (states, list(states)):
        assert_same_with_gradients(
            stack(x, given, lengths, **options), [y, torch.stack(lasts)], leaves
        )
    alone, none = stack(x, states, lengths, **options, return_state=False)
    assert none is None
    assert error(alone, y) < 2e-5


def test_states_of_unlike_sizes_come_as_a_list_that_goes_back_in():
    stack, x = small(), torch.randn(2, 40, 5)
    stack.blocks[1] = lag.LagSSMBlock(5, basis=bases.Legendre(3))
    whole = x
    for block in stack.blocks:
        whole, _ = block(whole)
    _, states = stack(x[:, :20])
    assert [state.shape[-1] for state in states] == [8, 3, 8]
    assert error(stack(x[:, 20:], states)[0], whole[:, 20:]) < 2e-5
    assert error(stack.step(x[:, 20], states)[0], whole[:, 20]) < 2e-5

    stream = lag.Stream(stack, 2)
    stream(x[:, :20])
    assert error(stack(x[:, 20:], stream.state)[0], whole[:, 20:]) < 2e-5


def test_each_block_gets_the_arguments_and_its_own_weights():
    stack = lag.LagSSMStack(
        4, 2, warps.Window(), bases.Fourier(5), dropout=0.2, dtype=torch.float64
    )
    first, second = stack.blocks
    assert (stack.depth, second.dropout, second.layer.C.dtype) == (2, 0.2, torch.float64)
    assert str(second.layer.memory) == str(lag.Memory(warps.Window(), bases.Fourier(5)))
    assert not torch.equal(first.layer.C, second.layer.C)
    assert small(bidirectional=True)(torch.randn(4, 6, 5))[1].shape == (3, 2, 4, 5, 8)


def test_it_steps_and_streams():
    stack, (x, resets, _) = small(dropout=0.5), packed(60)
    x, stream = x.detach(), lag.Stream(stack, 3)
    y, last = stack.eval()(x)
    head, states = stack(x[:, :40])
    assert error(stream(x[:, :40]), head) < 2e-5
    assert error(stream.state, states) < 2e-5
    twin, fresh = copy.copy(stream), lag.Stream(stack, 3)
    fresh.state = states
    for time in range(40, 60):
        one, states = stack.step(x[:, time], states)
        outputs = one, twin.step(x[:, time]), fresh.step(x[:, time])
        assert max(error(each, y[:, time]) for each in outputs) < 2e-5
    assert max(error(each, last) for each in (states, twin.state, fresh.state)) < 2e-5
    expected = stack(x[:, :1], states, resets=resets[:, :1])[0][:, 0]
    assert torch.equal(stack.step(x[:, 0], states, resets=resets[:, 0])[0], expected)


def test_hooks_see_a_step():
    stack, seen = small(), []
    for module in (stack.blocks[0], stack):
        module.register_forward_hook(lambda own, given, _: seen.append((own, given[0].shape)))
    stack.step(torch.randn(2, 5))
    assert seen == [(stack.blocks[0], (2, 1, 5)), (stack, (2, 1, 5))]
    with pytest.raises(ValueError, match="cannot copy module, which has hooks"):
        lag.Stream(stack)


def test_dropout_drops_the_branch_in_training_alone():
    block, x = lag.LagSSMBlock(16, dropout=0.25), torch.randn(8, 200, 16)
    branch = functional.glu(block.mix(functional.gelu(block.layer(block.norm(x))[0])))
    y = block(x)[0]
    is_dropped = y == x
    assert is_dropped.float().mean().item() == pytest.approx(0.25, abs=0.02)
    leaves = list(block.parameters())
    assert_same_with_gradients([y], [x + branch.where(~is_dropped, 0) / 0.75], leaves, 1e-4)
    assert error(block.eval()(x)[0], x + branch) < 1e-6
    assert block.state_dict().keys() == lag.LagSSMBlock(16).state_dict().keys()


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_draws_the_same_masks(reentrant):
    stack, (x, resets, lengths) = small(dropout=0.3, bidirectional=True), packed()
    gradients = []
    for wrap in (lambda call, x: call(x), lambda *call: checkpoint(*call, use_reentrant=reentrant)):
        torch.manual_seed(1)
        stack.zero_grad()
        wrap(lambda x: stack(x, None, lengths, resets=resets)[0], x).square().sum().backward()
        gradients.append([parameter.grad for parameter in stack.parameters()])
    assert all(map(torch.equal, *gradients))


@pytest.mark.parametrize(
    "options", [{}, dict(bidirectional=True), dict(bidirectional=True, learn_dt=True)]
)
def test_one_compiled_graph_serves_any_resets_and_length(options):
    stack = lag.LagSSMStack(5, 2, basis=bases.Legendre(8), dt=[0.01, 0.1], **options)
    torch.compiler.reset()
    compiled = torch.compile(stack, backend="aot_eager", fullgraph=True, dynamic=True)
    for length, stance in ((150, "default"), (77, "fail_on_recompile")):
        x, resets, lengths = packed(length)
        with torch.compiler.set_stance(stance):
            actual = compiled(x, None, lengths, resets=resets)
        expected = stack(x, None, lengths, resets=resets)
        assert_same_with_gradients(actual, expected, [x, *stack.parameters()])


def test_an_exported_stack_survives_a_file():
    stack, (x, resets, lengths) = small(bidirectional=True, dropout=0.1).eval(), packed()
    program = torch.export.export(stack, (x.detach(), None, lengths), {"resets": resets})
    torch.export.save(program, file := io.BytesIO())
    loaded = torch.export.load(io.BytesIO(file.getvalue())).module()
    x, resets, lengths = packed()
    results = (model(x, None, lengths, resets=resets) for model in (loaded, stack))
    assert max(map(error, *results)) < 1e-6


def test_checkpoints_and_copies():
    stack, fresh, x = small(learn_dt=True), small(learn_dt=True), torch.randn(2, 9, 5)
    lag.save_checkpoint(stack, file := io.BytesIO())
    lag.load_checkpoint(fresh, io.BytesIO(file.getvalue()))
    assert torch.equal(fresh(x)[0], stack(x)[0])
    assert error(lag.frozen(stack)(x)[0], stack(x)[0]) < 2e-5


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: lag.LagSSMStack(4, 0), ValueError, "depth must be at least 1, got 0"),
        (lambda: lag.LagSSMStack(4, 2.5), TypeError, "depth"),
        (lambda: small(dropout=1.5), ValueError, "dropout must be from 0 to 1, got 1.5"),
        (lambda: small(dropout=float("nan")), ValueError, "dropout must be from 0 to 1"),
        (lambda: lag.LagSSMStack(4, 2, layer=lag.LagSSMLayer(4)), TypeError, "would share"),
        (lambda: small()(torch.ones(1, 2, 5), [None]), ValueError, "depth = 3 entries, got 1"),
        (
            lambda: small()(torch.ones(3, 2, 5), torch.ones(3, 5, 8)),
            ValueError,
            r"\(depth = 3, batch",
        ),
        (lambda: small()(torch.ones(1, 2, 5), 0), TypeError, "states must be a tensor"),
        (
            lambda: setattr(lag.Stream(small()), "state", torch.ones(1, 5, 8)),
            ValueError,
            "depth = 3",
        ),
    ],
)
def test_misuse(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
