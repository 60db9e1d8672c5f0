"""lagssm::pooled, against the outputs of a float64 loop or of the layer, pooled in plain torch."""

from itertools import groupby

import pytest
import torch
from oracle import dense_system, legs_system, loop

import lagssm_torch as lag

pooled = torch.ops.lagssm.pooled


def statistics_of(y, levels):
    """From y (length, readouts) and levels (readouts), to (5, readouts)."""
    if len(y) == 0:
        return y.new_zeros(5, len(levels))
    above = y > levels
    stays = [[len(list(run)) for is_up, run in groupby(row) if is_up] for row in above.T.tolist()]
    teams = y.unflatten(1, (-1, 8))
    counts = [
        above.sum(0),
        torch.tensor([max(runs, default=0) for runs in stays]),
        torch.tensor([len(runs) for runs in stays]),
        (teams == teams.amax(2, keepdim=True).relu()).sum(0).flatten(),
    ]
    share, longest, visits, wins = (count.double() / len(y) for count in counts)
    excess = (y - levels).relu().sum(0) / counts[0].clamp(min=1)
    return torch.stack([share, excess, longest, visits, wins])


def expected_from(y, levels, starts=None, lengths=None):
    """y is (batch, length, readouts, channels)."""
    batch, length, readouts, channels = y.shape
    result = torch.zeros(batch, 5, readouts, channels, dtype=torch.float64)
    for row in range(batch):
        for h in range(channels):
            first = 0 if starts is None else starts[row, h]
            end = length if lengths is None else lengths[row]
            result[row, ..., h] = statistics_of(y[row, first:end, :, h], levels[:, h])
    return result


def operands(batch=3, length=70, features=2, channels=5, size=4, readouts=8, dtype=torch.float64):
    A, B = dense_system(size, channels)
    shapes = {
        "u": (batch, length, features),
        "mix": (features, channels),
        "C": (readouts, channels, size),
        "levels": (readouts, channels),
    }
    return {"A": A, "B": B} | {name: torch.randn(shapes[name], dtype=dtype) for name in shapes}


def by_the_loop(u, mix, A, B, C, levels, starts=None, lengths=None):
    states = loop(u.double() @ mix.double(), A, B, lengths=lengths)[2]
    y = torch.einsum("bthn,khn->btkh", states, C.double())
    return expected_from(y, levels.double(), starts, lengths)


def test_a_case_by_hand():
    """With A = 0 and B = 1 the state is the input. Readout 0 copies it, and the rest negate it."""
    u = torch.tensor([3.0, 5, 0, 2, -1, 4, 4, 6])[None, :, None]
    C = torch.tensor([1.0] + 7 * [-1.0])[:, None, None]
    one = torch.ones(1, 1)
    result = pooled(u, one, 0 * one[None], one, C, torch.ones(8, 1))
    assert result[0, :, 0, 0].tolist() == [6 / 8, 18 / 6, 3 / 8, 3 / 8, 7 / 8]
    assert result[0, :, 1, 0].tolist() == [0, 0, 0, 0, 2 / 8]
    result = pooled(u, one, 0 * one[None], one, C, torch.ones(8, 1), least_win=3.5)
    assert result[0, 4, :2, 0].tolist() == [4 / 8, 0]


@pytest.mark.parametrize(
    "shape",
    [
        *({"size": size} for size in (1, 2, 8, 10)),
        *({"length": length} for length in (1, 31, 32, 33, 64)),
        *({"channels": channels} for channels in (1, 8, 16, 19)),
        {"features": 1, "readouts": 24},
        {"features": 37, "batch": 1},
    ],
    ids=str,
)
def test_pooled_statistics_are_those_of_the_loop(shape):
    given = operands(**shape)
    torch.testing.assert_close(pooled(**given), by_the_loop(**given), rtol=0, atol=1e-10)


@pytest.mark.parametrize("index_type", [torch.int64, torch.int32])
def test_pooled_statistics_keep_within_starts_and_lengths(index_type):
    given = operands(batch=5, length=100, channels=18)
    given["A"], given["B"] = legs_system(4, torch.linspace(0.01, 0.5, 18).tolist())
    given["lengths"] = torch.tensor([100, 0, 1, 64, 45], dtype=index_type)
    given["starts"] = torch.randint(110, (5, 18), dtype=index_type)
    given["starts"][0], given["starts"][2] = torch.randint(40, 70, (18,)), 0
    expected = by_the_loop(**given)
    given["u"][torch.arange(100) >= given["lengths"][:, None]] = torch.nan
    torch.testing.assert_close(pooled(**given), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("warp", [lag.warps.Window(), lag.warps.Exponential()])
@torch.no_grad()
def test_pooled_statistics_in_float32_are_those_of_the_layer(warp):
    channels, readouts, length = 17, 16, 3000
    dts = torch.logspace(-3, -0.5, channels).tolist()
    layer = lag.LagSSMLayer(channels * readouts, warp, lag.bases.Legendre(8), dts).double()
    layer.D.zero_()
    u = torch.randn(2, length, 1)
    y = layer(u.double().expand(-1, -1, layer.channels))[0].unflatten(2, (channels, readouts)).mT
    levels = y[:, 500:502].mean((0, 1))
    C = layer.C.unflatten(0, (channels, readouts)).transpose(0, 1)
    result = pooled(u, torch.ones(1, channels), layer.A, layer.B, C.float(), levels.float())
    wrong = (result - expected_from(y, levels)).abs() > 2e-6
    assert result.dtype == torch.float32
    assert (
        wrong.float().mean() < 0.005
    )  # an output within rounding of its level may fall either way


def test_threads_strides_and_the_batch_change_nothing(two_threads):
    given = operands(batch=7, length=300, channels=40, readouts=16, dtype=torch.float32)
    whole = pooled(**given)
    strided = {name: value.mT.contiguous().mT for name, value in given.items()}
    assert torch.equal(pooled(**strided), whole)
    torch.set_num_threads(1)
    assert torch.equal(pooled(**given), whole)
    assert torch.equal(pooled(**given | {"u": given["u"][3:4]}), whole[3:4])


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_bad_sample_makes_its_row_nan_and_no_other(value):
    given = operands()
    clean = pooled(**given)
    given["u"][1, 40, 0] = value
    result = pooled(**given)
    assert result[1].isnan().all()
    assert torch.equal(result[::2], clean[::2])


def test_empty_calls():
    assert pooled(**operands(batch=0)).shape == (0, 5, 8, 5)
    assert torch.equal(pooled(**operands(length=0)), torch.zeros(3, 5, 8, 5).double())


def test_it_is_a_sound_operator_that_refuses_a_gradient():
    given = operands(dtype=torch.float32) | {"lengths": torch.tensor([70, 3, 9])}
    torch.library.opcheck(pooled.default, (), given)
    given["C"].requires_grad_()
    with pytest.raises(RuntimeError, match="derivative for lagssm::pooled is not implemented"):
        pooled(**given).sum().backward()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u": torch.ones(3, 70)}, r"u must have shape \(batch, length, features\).*\[3, 70\]"),
        ({"u": torch.ones(3, 70, 2).half()}, "u must have dtype float32 or float64, got Half"),
        ({"u": torch.ones(3, 70, 2).to_sparse()}, "u must be .*dense"),
        ({"mix": torch.ones(3, 5)}, r"mix must have shape \(features, channels\) = \[2, 5\]"),
        ({"A": torch.ones(1, 4, 4)}, r"A must have shape \(channels, N, N\) = \[5, 4, 4\]"),
        ({"B": torch.ones(5, 4).long()}, "B must have the dtype of u .* got Long"),
        ({"C": torch.ones(7, 5, 4)}, r"a multiple of 8 readouts .* got \[7, 5, 4\]"),
        ({"C": torch.ones(8, 5, 11)}, r"N from 1 to 10, got \[8, 5, 11\]"),
        ({"levels": torch.full((8, 5), torch.nan)}, "levels must be finite"),
        ({"least_win": torch.nan}, "least_win must be a number"),
        ({"starts": torch.ones(3, 5)}, "starts must have dtype int64 or int32, got Float"),
        ({"starts": -torch.ones(3, 5).long()}, "starts must not be negative, got -1"),
        ({"lengths": torch.tensor([1, 71, 1])}, "lengths must be from 0 to length = 70, got 71"),
    ],
)
def test_bad_operands_are_named(change, message):
    with pytest.raises(RuntimeError, match=message):
        pooled(**operands(dtype=torch.float32) | change)
