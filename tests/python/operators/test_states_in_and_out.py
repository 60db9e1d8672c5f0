"""The shortcuts for states: compressed responses, a state that fades, and a chunk cut short."""

import pytest
import torch
from operator_cases import compare, forced, operands
from oracle import error, legs_system, long_loop

import lagssm_torch as lag
from lagssm_torch import bases, warps

ops = torch.ops.lagssm


@pytest.mark.parametrize("name", ["partitioned", "chunked"])
@pytest.mark.parametrize("length", [3, 16, 23, 31, 63, 65, 127, 300])
@pytest.mark.parametrize("dense", [False, True])
def test_lengths_between_chunks(dense, length, name, two_threads):
    x = operands(2, length, 17, 40, 3, torch.float32, "cpu", dense)
    with forced(name):
        compare("ssm", x, ["u", "C", "D"], [0])


@pytest.mark.parametrize(
    "memory",
    [
        (warps.Exponential(), bases.Legendre(64)),
        (warps.Exponential(), bases.Legendre(256)),
        (warps.Window(), bases.Legendre(64)),
        (warps.PowerLaw(), bases.Legendre(16)),
        (warps.Exponential(), bases.Laguerre(48)),
    ],
    ids=str,
)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-5), (torch.float64, 1e-11)])
@pytest.mark.parametrize("mean", [0, 3])
def test_long_rows_of_every_kind_of_memory(memory, dtype, tolerance, mean, two_threads):
    layer = lag.LagSSMLayer(4, *memory, [1e-4, 1e-3, 0.02, 1.0], dtype=dtype)
    u, lengths = torch.randn(2, 5000, 4, dtype=dtype) + mean, torch.tensor([5000, 1111])
    with forced("partitioned"):
        first, state = layer(u[:, :2000], None, lengths.clamp(max=2000))
        second, last = layer(u[:, 2000:], state, (lengths - 2000).clamp(min=0))
    y = torch.cat([first, second], 1) - layer.D * u
    for row, channel in [(0, 0), (0, 1), (1, 1), (0, 2), (1, 3)]:
        system = layer.A[channel], layer.B[channel], layer.C[channel]
        exact = long_loop(u[row, : lengths[row], channel], *system)
        assert error(last[row, channel], exact[1]) < tolerance
        assert error(y[row, : lengths[row], channel], exact[0]) < 10 * tolerance  # D u cancels


def test_a_long_last_state_keeps_its_digits():
    u, (A, B) = torch.randn(100_000) + 3, legs_system(64, [1e-4])
    with forced("partitioned"):
        last = ops.encode(u.view(1, -1, 1), A, B)
    assert error(last.flatten(), long_loop(u, A[0], B[0], B[0])[1]) < 2e-5


def test_responses_that_no_polynomial_fits():
    x = operands(2, 1500, 3, 40, 1, torch.float32, "cpu", dense=True)
    x["A"] *= 0.999 / 0.98
    with forced("partitioned"):
        compare("ssm", x, ["u", "C", "D"], [0])


def test_a_state_outlives_the_taps_where_the_input_never_leads():
    x = operands(2, 1200, 3, 2, 1, torch.float32, "cpu")
    x["A"] = torch.tensor([[[0.5, 0], [0, 0.9999]]], dtype=torch.float64)
    x["B"] = torch.tensor([[1.0, 0]], dtype=torch.float64)
    with forced("partitioned"):
        compare("ssm", x, ["u", "C", "D"], [0])
