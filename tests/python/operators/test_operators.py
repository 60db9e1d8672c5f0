"""Values and gradients of the operators against a float64 loop, over shapes, strides and dtypes."""

import pytest
import torch
from operator_cases import LAYOUTS, compare, compare_random_call, operands
from oracle import error, legs_system, long_loop, loop

ops = torch.ops.lagssm


def test_a_case_worked_by_hand(device):
    u, A, B, C, D, state = (
        torch.tensor(values, device=device)
        for values in (
            [[[1.0], [2], [3]]],
            [[[0.5, 0], [1, 0.25]]],
            [[1.0, 0]],
            [[1.0, 2]],
            [10.0],
            [[[2.0, 4]]],
        )
    )
    y, last = ops.ssm(u, A, B, C, D, state)
    assert y.flatten().tolist() == [18, 28.5, 41.875]
    assert last.flatten().tolist() == [4.5, 3.6875]
    assert ops.states(u, A, B, state).flatten().tolist() == [2, 3, 3, 2.75, 4.5, 3.6875]
    assert ops.encode(u, A, B, state).flatten().tolist() == [4.5, 3.6875]


@pytest.mark.parametrize("seed", range(120))
def test_random_calls_match_the_loop(seed, device, two_threads):
    compare_random_call(seed, device)


@pytest.mark.parametrize("length", [15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 128, 129])
@pytest.mark.parametrize("learned", [["u", "C", "D"], ["u", "A", "B", "C", "D", "state"]])
def test_gradients_around_chunk_boundaries(length, learned, device):
    x = operands(2, length, 3, 40, 2, torch.float64, device)
    if "state" not in learned:
        del x["state"]
    compare("ssm", x, learned, [0, 1] if "state" in learned else [0])


@pytest.mark.parametrize("layout", ["channels_inner", "time_inner"])
@pytest.mark.parametrize("general", [False, True])
def test_many_tiles_on_two_threads(layout, general, device, two_threads):
    x = operands(7, 1300, 19, 20, 1, torch.float32, device)
    x["u"] = LAYOUTS[layout](x["u"])
    x["lengths"] = torch.tensor([1300, 1, 512, 1024, 1025, 0, 777], device=device)
    if not general:
        del x["state"]
    learned = ["u", "C", "D"] + (["A", "B", "state"] if general else [])
    compare("ssm", x, learned, [0, 1] if general else [0], LAYOUTS[layout])


@pytest.mark.parametrize("op", ["ssm", "outputs", "states", "encode"])
def test_the_plain_twins_match_the_loop(op, device):
    x = operands(3, 9, 5, 4, 2, torch.float64, device, dense=True)
    x["lengths"] = torch.tensor([9, 0, 4], device=device)
    x["u"][2, 4:] = torch.nan
    compare(op, x, ["u", "A", "B", "C", "D", "state"], [0, 1], suffix="_reference")


@pytest.mark.parametrize("op", ["ssm", "states", "encode"])
@pytest.mark.parametrize("length", [1, 19])
def test_gradcheck(op, length, device):
    x = operands(2, length, 3, 3, 2, torch.float64, device, dense=True)
    names = ["u", "A", "B", *(["C", "D"] if op == "ssm" else []), "state"]
    inputs = [x[name].requires_grad_() for name in names]
    assert torch.autograd.gradcheck(getattr(ops, op), inputs)
    assert torch.autograd.gradcheck(
        getattr(ops, op), inputs, fast_mode=True, check_forward_ad=True, check_batched_grad=True
    )
    assert torch.autograd.gradgradcheck(getattr(ops, op), inputs, fast_mode=True)


@pytest.mark.parametrize("dt", [1e-4, 1e-3, 1e-2, 1e-1, 1.0])
@pytest.mark.parametrize("mean", [0, 3])
def test_float32_is_within_2e_5_of_float64(dt, mean, device):
    A, B = legs_system(64, [dt])
    u, C = torch.randn(5000) + mean, torch.randn(1, 64)
    y, last = long_loop(u, A[0], B[0], C[0])
    arguments = [x.to(device) for x in (u.view(1, -1, 1), A, B, C)]
    actual_y, actual_last = ops.ssm(*arguments)
    assert error(actual_y.flatten(), y) < 2e-5
    for state in (actual_last, ops.encode(*arguments[:3]), ops.states(*arguments[:3])[:, -1]):
        assert error(state.flatten(), last) < 2e-5


def test_one_long_signal_is_shared_between_threads(device, two_threads):
    A, B = legs_system(16, [1e-4])
    u, seed, C = torch.randn(70_001), torch.randn(70_001), torch.randn(1, 16)
    y, last = long_loop(u, A[0], B[0], C[0])
    inputs = [x.to(device) for x in (u.view(1, -1, 1), A, B, C)]
    assert error(ops.encode(*inputs[:3]).flatten(), last) < 2e-5
    actual_y, actual_last = ops.ssm(
        inputs[0].requires_grad_(), *inputs[1:3], inputs[3].requires_grad_()
    )
    assert error(actual_y.flatten(), y) < 2e-5
    assert error(actual_last.flatten(), last) < 2e-5

    grad_u, grad_C = torch.autograd.grad(actual_y, inputs[::3], seed.view(1, -1, 1).to(device))
    assert error(grad_u.flatten(), long_loop(seed.flip(0), A[0], B[0], C[0])[0].flip(0)) < 2e-5
    other = torch.randn(16)  # y is linear in C, so grad_C . other is the loss at C = other
    expected = long_loop(u, A[0], B[0], other)[0] @ seed.double()
    assert abs(grad_C[0].cpu() @ other - expected) < 2e-5 * grad_C.norm().item() * other.norm()


@pytest.mark.parametrize("layout", ["channels_inner", "time_inner"])
def test_encoding_many_rows_of_a_large_state(layout, device, two_threads):
    x = operands(53, 300, 2, 256, 1, torch.float32, device, dense=True)
    u, lengths = LAYOUTS[layout](x["u"]), torch.randint(301, (53,))
    last = ops.encode(u, x["A"], x["B"], x["state"], lengths.to(device))
    A, B, state = (x[name].cpu().double() for name in ("A", "B", "state"))
    for time, sample in enumerate(u.cpu().unbind(1)):  # all rows at once, for speed
        state = (state @ A[0].T + sample[..., None] * B).where(time < lengths[:, None, None], state)
    assert error(last, state) < 2e-5


def test_the_largest_state(device):
    x = operands(1, 20, 2, 1024, 1, torch.float32, device, dense=True)
    compare("ssm", x, ["u", "C", "state"], [0, 1])


def test_a_growing_matrix_is_exact_until_it_overflows(device):
    x = operands(40, 40, 1, 40, 1, torch.float32, device, dense=True)
    x["A"] *= 5
    y, last = ops.ssm(**x)
    assert error(y, loop(**x)[0]) < 2e-5
    assert last.isfinite().all()


@pytest.mark.parametrize("with_state", [False, True])
@pytest.mark.parametrize("padded", [40, 300])
def test_a_growing_matrix_has_finite_gradients(padded, with_state, device):
    x = operands(2, padded, 1, 40, 1, torch.float32, device, dense=True)
    x["A"] *= 5
    if padded > 40:
        x["lengths"] = torch.tensor([40, 9], device=device)
    if not with_state:
        del x["state"]
    compare(
        "ssm",
        x,
        ["u", "A", "B", "C", "D", "state"] if with_state else ["u", "C"],
        [0, 1][: 1 + with_state],
    )


def test_matrices_in_the_dtype_of_u(device):
    x = operands(2, 70, 3, 8, 2, torch.float32, device)
    x["A"], x["B"] = x["A"].float().mT.contiguous().mT, x["B"].float()
    compare("ssm", x, ["A", "B"], [0, 1])


@pytest.mark.parametrize("layout", ["channels_inner", "time_inner", "batch_inner"])
@pytest.mark.parametrize("suffix", ["", "_reference"])
def test_y_comes_in_the_memory_order_of_u(layout, suffix, device):
    x = operands(2, 30, 3, 4, 1, torch.float32, device)
    x["u"] = LAYOUTS[layout](x["u"])
    assert getattr(ops, "ssm" + suffix)(**x)[0].stride() == x["u"].stride()


def test_expanded_inputs_and_gradients(device):
    x = operands(1, 90, 1, 8, 1, torch.float64, device)
    base = x["u"].requires_grad_()
    arguments = base.expand(3, 90, 20), x["A"], x["B"], x["C"].expand(20, 8)
    ours, theirs = ops.ssm(*arguments)[0], loop(*arguments)[0]
    assert error(ours, theirs) < 1e-11
    assert error(*(torch.autograd.grad(y.sum(), base)[0] for y in (ours, theirs))) < 1e-11


@pytest.mark.parametrize("shape", [(0, 5, 3), (2, 0, 3), (2, 5, 0)])
def test_empty_inputs(shape, device):
    x = {
        name: value.requires_grad_()
        for name, value in operands(*shape, 4, 1, torch.float32, device).items()
    }
    y, last = ops.ssm(**x)
    assert y.shape == shape
    assert torch.equal(last, x["state"])
    assert ops.states(x["u"], x["A"], x["B"]).shape == (*shape, 4)
    assert torch.equal(ops.encode(x["u"], x["A"], x["B"]), torch.zeros_like(last))
    (y.sum() + last.sum()).backward()
    assert torch.equal(x["state"].grad, torch.ones_like(last))
    assert not any(x[name].grad.any() for name in "ABCD")
