"""The operators with resets, and backwards in time, against each piece run alone by the loop."""

import random

import pytest
import torch
from operator_cases import (
    FLOATS,
    LAYOUTS,
    RESULTS,
    TOLERANCE,
    compare_in_pieces,
    forced,
    in_pieces,
    operands,
)
from oracle import assert_same_with_gradients, error, loop_in_pieces

from lagssm_torch._nn.call import Call

ops = torch.ops.lagssm


@pytest.mark.parametrize("form", [ops._run, ops._run_for_onnx], ids=["kernels", "portable"])
@pytest.mark.parametrize("seed", range(70))
def test_random_calls(seed, form, two_threads):
    pick = random.Random(seed)
    torch.manual_seed(seed)
    batch, channels = pick.choice([1, 2, 3, 5]), pick.choice([1, 3, 16, 35])
    length = pick.choice([1, 2, 5, 17, 64, 65, 130, 700 // batch])
    size, groups = pick.choice([1, 3, 17, 64]), pick.randint(1, min(channels, 3))
    dtype, is_dense = pick.choice(list(TOLERANCE)), pick.random() < 0.4
    x = operands(batch, length, channels, size, groups, dtype, "cpu", is_dense)
    x["u"] = pick.choice(list(LAYOUTS.values()))(x["u"])
    x["backwards"] = pick.random() < 0.4
    if x["backwards"] or pick.random() < 0.4:
        del x["state"]
    if not x["backwards"] or pick.random() < 0.6:
        x["resets"] = pick.choice([0, 0.005, 0.03, 0.3, 1]) > torch.rand(length, batch).T
    if pick.random() < 0.4:
        ends = [pick.choice([0, length, pick.randint(1, length)]) for _ in range(batch)]
        x["lengths"] = torch.tensor(ends)
        for row, end in enumerate(ends):
            x["u"][row, end:] = torch.nan
    learned = pick.choice([["u", "C", "D"], FLOATS, pick.sample(FLOATS, 2)])
    op = pick.choice(["ssm", "ssm", "outputs", "states", "encode"])
    compare_in_pieces(op, x, learned, form, pick.choice([[0], [0, 1], [1]]))


@pytest.mark.parametrize("name", ["partitioned", "chunked", "segmented", "direct", "recurrent"])
@pytest.mark.parametrize("layout", ["channels_inner", "time_inner"])
@pytest.mark.parametrize("backwards", [False, True])
def test_every_algorithm_serves_pieces(name, layout, backwards, two_threads):
    x = operands(2, 330, 17, 20, 2, torch.float32, "cpu") | {"backwards": backwards}
    x["u"], x["resets"] = LAYOUTS[layout](x["u"]), torch.zeros(2, 330, dtype=torch.bool)
    x["resets"][0, [0, 1, 3, 8, 20, 30, 47, 320]] = x["resets"][1, 200] = True
    if backwards:
        del x["state"]
    with forced(name):
        compare_in_pieces("ssm", x, ["u", "C", "D"], used=[0])
        compare_in_pieces("ssm", x, FLOATS)


@pytest.mark.parametrize("op", list(RESULTS))
def test_the_public_operators(op, device):
    x = operands(2, 90, 3, 8, 2, torch.float32, device)
    x |= dict(
        resets=torch.rand(2, 90, device=device) < 0.1, lengths=torch.tensor([90, 41], device=device)
    )
    leaves = [x[name].requires_grad_() for name in FLOATS]
    expected = loop_in_pieces(**x)
    if op in ("states", "encode"):
        del x["C"], x["D"]
    actual = getattr(ops, f"{op}_with_resets")(**x)
    actual = actual if op == "ssm" else [actual]
    assert_same_with_gradients(actual, [expected[i] for i in RESULTS[op]], leaves)


@pytest.mark.parametrize("form", [ops._run, ops._run_for_onnx], ids=["kernels", "portable"])
@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("spike", [torch.nan, torch.inf, 1e20])
@pytest.mark.parametrize(("start", "stop"), [(0, 7), (70, 71), (100, 125), (125, 560)])
def test_nothing_crosses_a_reset(start, stop, spike, backwards, form):
    x = operands(2, 600, 17, 20, 2, torch.float32, "cpu") | {"backwards": backwards}
    x["resets"] = torch.zeros(2, 600, dtype=torch.bool)
    x["resets"][1, [7, 70, 71, 100, 125, 560]] = True
    if backwards:
        del x["state"]
    seed = torch.randn(2, 600, 17)

    def outside_the_piece():
        u = x["u"].requires_grad_()
        y, last = in_pieces("ssm", x, form)
        signals = [y.detach(), torch.autograd.grad(y, u, seed)[0]]
        inside = [signal[1, start:stop].clone() for signal in signals]
        for signal in signals:
            signal[1, start:stop] = 0
        return [*signals, last[0] if backwards and start == 0 else last], inside

    clean, _ = outside_the_piece()
    x["u"].detach()[1, start:stop] = seed[1, start:stop] = spike
    if start == 0 and not backwards:
        x["state"][1] = spike
    hit, inside = outside_the_piece()
    assert all(map(torch.equal, hit, clean))
    assert not any((signal.abs() < 1e4).any() for signal in inside)


def test_the_last_state_takes_no_gradient_from_earlier_pieces():
    x = operands(2, 40, 3, 5, 1, torch.float32, "cpu")
    resets = torch.arange(40).expand(2, 40) == 30
    x["u"][:, :30] = x["state"][:] = torch.nan
    leaves = [x[name].requires_grad_() for name in ("u", "A", "B", "state")]
    last = ops.encode_with_resets(x["u"], resets, x["A"], x["B"], x["state"])
    assert_same_with_gradients(
        [last], [ops.encode_reference(x["u"][:, 30:], x["A"], x["B"])], leaves
    )


def test_long_pieces_of_unlike_lengths(two_threads):
    x = operands(1, 40_000, 16, 16, 2, torch.float32, "cpu")
    del x["state"]
    edges = [0, *range(3, 300, 11), *range(300, 5000, 470), 5000, 36_000, 40_000]
    resets = torch.isin(torch.arange(40_000), torch.tensor(edges))[None]
    leaves = [x[name].requires_grad_() for name in ("u", "C", "D")]
    u = x.pop("u")
    pieces = [ops.outputs(piece, **x) for piece in u.tensor_split(edges[1:-1], 1)]
    y = ops.outputs_with_resets(u, resets, **x)
    assert_same_with_gradients([y], [torch.cat(pieces, 1)], leaves)


@pytest.mark.parametrize("shape", [(0, 5, 2), (2, 0, 2)])
@pytest.mark.parametrize("form", [ops._run, ops._run_for_onnx], ids=["kernels", "portable"])
def test_empty_calls_pass_the_state_on(shape, form):
    x = operands(*shape, 4, 1, torch.float32, "cpu") | {"resets": torch.ones(shape[:2]).bool()}
    y, last = in_pieces("ssm", x, form)
    assert y.shape == shape
    assert torch.equal(last, x["state"])


@pytest.mark.parametrize("op", list(RESULTS))
def test_the_registration_is_whole(op):
    x = operands(2, 20, 3, 4, 2, torch.float32, "cpu")
    for name in FLOATS:
        x[name].requires_grad_()
    x["resets"] = torch.rand(2, 20) < 0.2
    verdicts = in_pieces(op, x, lambda *given: torch.library.opcheck(ops._run, given))
    assert set(verdicts.values()) == {"SUCCESS"}


def test_second_derivatives_and_forward_mode():
    x = operands(2, 9, 2, 3, 1, torch.float64, "cpu")
    resets = torch.rand(2, 9) < 0.3

    def call(u, *rest):
        return ops.ssm_with_resets(u, resets, *rest)

    leaves = [x[name].requires_grad_() for name in FLOATS]
    assert torch.autograd.gradcheck(call, leaves, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(call, leaves, fast_mode=True)


def test_vmap_over_the_resets_too():
    x = operands(3, 70, 2, 4, 1, torch.float32, "cpu")
    del x["state"]
    u, resets = x.pop("u"), torch.rand(3, 70) < 0.1
    rows = torch.vmap(lambda *row: ops.outputs_with_resets(*row, **x))(u[:, None], resets[:, None])
    assert error(rows[:, 0], loop_in_pieces(u, **x, resets=resets)[0]) < 2e-5


@pytest.mark.parametrize(
    ("resets", "message"),
    [
        (torch.zeros(2, 9), "resets must have dtype bool, got Float"),
        (torch.zeros(2, 9).long(), "resets must have dtype bool, got Long"),
        (torch.zeros(9).bool(), r"resets must have shape \(batch, length\) = \[2, 9\], got \[9\]"),
        (torch.zeros(2, 8).bool(), r"resets must have shape .* got \[2, 8\]"),
        (torch.zeros(2, 9, device="meta").bool(), "resets must be on the device of u"),
    ],
)
def test_bad_resets(resets, message):
    with pytest.raises(RuntimeError, match=message):
        ops.ssm_with_resets(resets=resets, **operands(2, 9, 3, 4, 1, torch.float32, "cpu"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"request": "all"}, "request must be ssm, outputs, states or encode, got all"),
        ({"C": None}, "C must be a tensor"),
        ({"request": "states"}, "states takes no C or D"),
        ({"A": None}, "A and B must be tensors"),
        ({"decays": torch.ones(2, 9, 1), "dynamics": "decays"}, "decays take the place of A and B"),
        ({"direction": "backward"}, "backwards in time takes no state"),
    ],
)
def test_operands_that_do_not_go_together(change, message):
    x = operands(2, 9, 3, 4, 1, torch.float32, "cpu") | {"resets": torch.zeros(2, 9).bool()}
    with pytest.raises(RuntimeError, match=message):
        ops._run(*Call(**x | change))
