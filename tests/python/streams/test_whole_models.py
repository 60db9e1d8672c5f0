"""A Stream of a whole model, and one that starts from rest."""

import copy

import numpy as np
import pytest
import torch
from oracle import error, model_loop
from test_stream import in_pieces, without_gradients  # noqa: F401

import lagssm_torch as lag
from lagssm_torch import bases, warps

EVERY_ENGINE = pytest.mark.parametrize(
    ("kind", "size"), [("tanh", 2), ("tanh", 20), ("gated", 7), ("gated", 100)]
)


def model_of(kind, size, sizes=(2, 3, 19), **options):
    return lag.LagSSMModel(
        *sizes, 2, kind=kind, basis=bases.Legendre(size), **{"dt": [0.04, 0.7]} | options
    )


@EVERY_ENGINE
@pytest.mark.parametrize(("dtype", "bound"), [(torch.float32, 2e-5), (torch.float64, 1e-11)])
@pytest.mark.parametrize(("batch", "sizes"), [(1, (1, 1, 8)), (7, (2, 3, 19)), (2, (40, 70, 3))])
def test_a_model_is_its_formula_however_it_is_cut(batch, sizes, dtype, bound, kind, size):
    model = model_of(kind, size, sizes, dtype=dtype)
    x, stream = torch.randn(batch, 200, sizes[0], dtype=dtype), lag.Stream(model, batch)
    assert (stream.inputs, stream.outputs, stream.channels) == sizes
    (y, states), whole = model_loop(model, x), copy.copy(stream)(x)
    assert torch.equal(in_pieces(stream, x), whole)
    assert error(whole, y) < bound
    assert error(stream.state, torch.stack(states)) < bound


@EVERY_ENGINE
def test_a_copy_goes_on_bit_for_bit(kind, size):
    stream, x = lag.Stream(model_of(kind, size)), torch.randn(150, 2)
    stream(x[:77])
    assert torch.equal(copy.copy(stream)(x), stream(x))


@EVERY_ENGINE
@pytest.mark.parametrize(
    "options", [{}, dict(hold="foh"), dict(hold="dirac"), dict(warp=warps.Window())]
)
def test_settled_is_as_after_endless_silence(options, kind, size):
    model, x = model_of(kind, size, **options), torch.randn(8, 150, 2)
    silence = torch.zeros(8, 2000, 2, dtype=torch.float64)
    rest = (exact := copy.deepcopy(model).double())(silence)[1]
    expected, stream = exact(x.double(), rest)[0], lag.Stream(model, 8)
    stream(x)
    stream.reset(settled=True)
    assert error(stream.state, rest) < 2e-5
    assert error(stream(x), expected) < 2e-5
    for cut in (0, 13, 77):  # at several places within a chunk
        stream(torch.full((8, cut, 2), torch.nan).where(torch.arange(8)[:, None, None] == 7, 1))
        untouched = copy.copy(stream)
        stream.reset([1, 7], settled=True)
        y = stream(x)
        assert error(y[[1, 7]], expected[[1, 7]]) < 2e-5
        assert torch.equal(y[2:7], untouched(x)[2:7])


@pytest.mark.parametrize("size", [2, 20])
def test_silence_from_rest_has_no_thump_at_any_timescale(size):
    stream = lag.Stream(model_of("tanh", size, dt=[1e-6, 1e-3, 1]))
    silence = np.zeros((5000, 2), np.float32)
    assert np.ptp(stream(silence), 0).max() > 1e-2
    stream.reset(settled=True)
    assert np.ptp(stream(silence), 0).max() < 2e-6


def test_an_integrator_never_settles():
    model = model_of("tanh", 2)
    model.stack.blocks[1].layer.A[0] = torch.eye(2)
    stream, x = lag.Stream(model), torch.randn(1, 40, 2)
    stream(x[:, :20])
    with pytest.raises(RuntimeError, match="cannot settle"):
        stream.reset(settled=True)
    assert error(stream(x[:, 20:]), model(x)[0][:, 20:]) < 2e-5
    stream.reset(0)
    assert error(stream(x), model(x)[0]) < 2e-5


def test_its_errors_speak_of_inputs():
    with pytest.raises(ValueError, match=r"inputs = 2\), got \[9, 19\]"):
        lag.Stream(model_of("tanh", 2))(torch.ones(9, 19))
