"""The recurrent algorithm, alone and on segments of time, against the loop."""

import random

import pytest
import torch
from operator_cases import FLOATS, LAYOUTS, TOLERANCE, compare, compare_in_pieces, forced, operands
from oracle import error, legs_system, long_loop

ops = torch.ops.lagssm


@pytest.fixture(params=["recurrent", "segmented"])
def algorithm(request, two_threads):
    with forced(request.param):
        yield


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("size", range(1, 12))
def test_every_size(size, dense, algorithm):
    compare("ssm", operands(2, 70, 17, size, 2, torch.float32, "cpu", dense), FLOATS, [0, 1])


@pytest.mark.parametrize("seed", range(50))
def test_random_calls(seed, algorithm):
    pick = random.Random(seed)
    torch.manual_seed(seed)
    batch, channels = pick.choice([1, 2, 3, 5, 9]), pick.choice([1, 2, 3, 4, 8, 16, 21, 35])
    length = pick.choice([1, 2, 17, 33, 64, 65, 500 // batch, 500 // batch])
    size, groups = pick.choice([1, 2, 3, 4, 7, 10]), pick.randint(1, min(channels, 3))
    dtype, is_dense = pick.choice(list(TOLERANCE)), pick.random() < 0.4
    x = operands(batch, length, channels, size, groups, dtype, "cpu", is_dense)
    x["u"] = pick.choice(list(LAYOUTS.values()))(x["u"])
    x["backwards"] = pick.random() < 0.3
    if x["backwards"] or pick.random() < 0.3:
        del x["state"]
    x["resets"] = pick.choice([0, 0, 0.005, 0.03, 0.3, 1]) > torch.rand(length, batch).T
    if not x["resets"].any() and x["backwards"]:
        del x["resets"]
    if pick.random() < 0.5:
        ends = [length] + [pick.choice([0, length, pick.randint(1, length)]) for _ in range(batch)]
        x["lengths"] = torch.tensor(pick.sample(ends[:batch], batch))
        for row, end in enumerate(x["lengths"]):
            x["u"][row, end:] = torch.nan
    learned = pick.choice([["u", "C", "D"], FLOATS, FLOATS, pick.sample(FLOATS, 2)])
    op = pick.choice(["ssm", "ssm", "outputs", "encode"])
    compare_in_pieces(op, x, learned, used=pick.choice([[0], [0, 1], [1]]))


def test_the_gradient_of_A_where_the_states_are_recomputed_in_several_spans(algorithm):
    x = operands(2, 1300, 3, 9, 2, torch.float32, "cpu") | {"lengths": torch.tensor([1300, 700])}
    compare("ssm", x, FLOATS, [0, 1])


@pytest.mark.parametrize("spread", [0, 1])
@pytest.mark.parametrize(("size", "dt"), [(2, 1e-4), (8, 1e-4), (4, 1.0)])
def test_100_000_steps_stay_within_2e_5(size, dt, spread, algorithm):
    """With no spread the input is constant, which would stall a plain float32 state."""
    u, C = 3 + spread * torch.randn(100_000), torch.randn(1, size)
    A, B = legs_system(size, [dt])
    y, last = ops.ssm(u.view(1, -1, 1), A, B, C)
    assert max(map(error, (y.flatten(), last.flatten()), long_loop(u, A[0], B[0], C[0]))) < 2e-5


@pytest.mark.parametrize("spike", [1e20, torch.inf, torch.nan])
@pytest.mark.parametrize("channels", [1, 3, 16])
def test_a_spike_reaches_no_other_sample_but_the_later_ones_of_its_piece(
    channels, spike, algorithm
):
    x = operands(3, 900, channels, 4, 1, torch.float32, "cpu")
    resets, seed = torch.zeros(3, 900, dtype=torch.bool), torch.randn(3, 900, channels)
    resets[1, [100, 700]] = True

    def results():
        u = x["u"].requires_grad_()
        y, last = ops.ssm_with_resets(resets=resets, **x)
        return y.detach(), torch.autograd.grad(y, u, seed)[0], last

    clean = results()
    x["u"].detach()[1, 333, 0] = seed[1, 333, 0] = spike
    hit = results()
    for own, other, times in zip(hit, clean, [slice(333, 700), slice(100, 334)], strict=False):
        assert not own[1, 333, 0].abs() < 1e4
        own[1, times, 0] = other[1, times, 0]
    assert all(map(torch.equal, hit, clean))


def test_backward_saves_the_input_and_the_weights_alone():
    x = operands(2, 500, 16, 4, 2, torch.float32, "cpu")
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t.nbytes), lambda t: t):
        ops.ssm(**{name: value.requires_grad_() for name, value in x.items()})
    assert x["u"].nbytes <= sum(saved) <= sum(value.nbytes for value in x.values())
