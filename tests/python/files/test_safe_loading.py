"""Built-in warps and bases load from a file of hyperparameters, under weights_only."""

import io

import numpy as np
import pytest
import torch

import lagssm_torch as lag
from lagssm_torch import bases, warps

BUILT_IN = [
    warps.Exponential(np.float64(2)),
    warps.Window(2),
    warps.PowerLaw(torch.tensor(1.5)),
    warps.PiecewiseLinear(power=2.0),
    warps.Scaled(),
    bases.Legendre(np.int64(16)),
    bases.Fourier(5),
    bases.Laguerre(4),
    bases.MultiResolution(np.array([1.0, 2.0]), [2, 3]),
    bases.FrequencyPreserving(np.int32(2), 1),
]


def reloaded(value):
    file = io.BytesIO()
    torch.save({"argument": value}, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)["argument"]


@pytest.mark.parametrize("value", BUILT_IN, ids=str)
def test_a_built_in_warp_or_basis(value):
    assert reloaded(value) == value


def test_none_is_left_out():
    classes = [each for module in (warps, bases) for each in vars(module).values()]
    assert {type(each) for each in BUILT_IN} == {c for c in classes if hasattr(c, "__final__")}


def test_a_memory():
    assert str(reloaded(lag.Memory(warps.Window(), bases.Fourier(3)))).endswith("Fourier(3)")
