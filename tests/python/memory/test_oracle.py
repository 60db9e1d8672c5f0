"""The comparison that the other tests rest on can fail."""

import math

import pytest
import torch
from oracle import error


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("place", range(3))
def test_a_planted_nan_fails_wherever_it_is(bad, side, place):
    pairs = torch.ones(2, 3, 5)
    assert max(map(error, *pairs)) == 0
    pairs[side, place, 2] = bad
    assert max(map(error, *pairs)) == math.inf
