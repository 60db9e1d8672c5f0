"""The same cases over every CPU algorithm, each forced wherever it can serve a call."""

import pytest
import torch
from operator_cases import LAYOUTS, compare, forced, operands

ops = torch.ops.lagssm


@pytest.fixture(params=["partitioned", "chunked", "segmented", "direct", "recurrent"])
def algorithm(request, two_threads):
    with forced(request.param):
        yield request.param


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("op", ["ssm", "outputs", "encode"])
@pytest.mark.parametrize(
    ("shape", "dense", "layout", "lengths"),
    [
        ((1, 1, 1, 1, 1), False, "channels_inner", None),
        ((2, 3, 5, 17, 2), True, "gaps", None),
        ((5, 15, 35, 40, 3), False, "channels_inner", None),
        ((2, 200, 19, 4, 3), True, "channels_inner", None),
        ((3, 64, 17, 16, 3), False, "channels_inner", None),
        ((4, 130, 3, 33, 1), True, "time_inner", [130, 0, 64, 7]),
        ((1, 333, 2, 70, 2), False, "batch_inner", None),
    ],
)
def test_values_and_gradients_match_the_loop(shape, dense, layout, lengths, op, dtype, algorithm):
    x = operands(*shape, dtype, "cpu", dense)
    x["u"], state = LAYOUTS[layout](x["u"]), x.pop("state")
    if lengths:
        x["lengths"] = torch.tensor(lengths)
        x["u"][3, 7:] = torch.nan
    compare(op, x, ["u", "C", "D"], [0], LAYOUTS[layout])
    compare(op, x | {"state": state}, ["u", "C", "D"], [0], LAYOUTS[layout])
    compare(op, x | {"state": state}, ["u", "B", "state"], [0, 1], LAYOUTS[layout])


@pytest.mark.parametrize("spike", [1e10, torch.inf, torch.nan])
@pytest.mark.parametrize("size", [4, 20])
def test_a_spike_leaves_the_past_as_it_was(size, spike, algorithm):
    x = operands(2, 300, 3, size, 2, torch.float32, "cpu")
    del x["state"]
    clean, _ = ops.ssm(**x)
    x["u"][1, 150, 2] = spike
    hit, _ = ops.ssm(**x)
    assert not (hit[1, 150, 2].abs() < 1e4)
    hit[1, 150:, 2] = clean[1, 150:, 2]
    assert torch.equal(hit, clean)


def test_the_other_two_serve_their_own_operators_alone():
    x = operands(2, 9, 3, 4, 1, torch.float32, "cpu")
    for name in ("all_states", "varying_steps"):
        ops._force_algorithm(name)
        ops.ssm(**x)
        ops.states(x["u"], x["A"], x["B"])
        ops.legs_encode(x["u"], torch.rand(2, 9, 1), 12)  # with fewer states, it adapts
        assert ops._force_algorithm(None) == 1
    with pytest.raises(RuntimeError, match=r"one of partitioned, chunked.*got fft"):
        ops._force_algorithm("fft")
