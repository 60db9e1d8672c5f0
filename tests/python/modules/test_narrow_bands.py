"""Long memories on carriers, where a steady tone repeats each rounding error."""

from functools import cache

import pytest
import torch
from operator_cases import forced
from oracle import assert_same_with_gradients, error, long_loop, loop

import lagssm_torch as lag

# A tone whose period divides a chunk repeats the rounding of states, and others that of tables.
CARRIERS = [0, 0.013, 0.05, 0.125, 1 / 6, 0.25, 0.3, 1 / 3, 0.45, 0.4999, 0.5]


def bands(size, **options):
    torch.manual_seed(0)
    basis, count = lag.bases.Legendre(size), len(CARRIERS)
    layer = lag.LagSSMLayer(count, basis=basis, dt=[1e-4] * count, carrier=CARRIERS, **options)
    layer.D.detach().zero_()
    return layer


@cache
def tones_and_outputs(size):
    layer = bands(size)
    u = torch.cos(2 * torch.pi * torch.arange(60_000.0).double().outer(layer.carrier)).float()
    y = [long_loop(*each)[0] for each in zip(u.T, layer.A, layer.B, layer.C, strict=True)]
    return u[None], torch.stack(y, 1)[None]


def assert_each_band_is_exact(run, size, device="cpu"):
    u, expected = tones_and_outputs(size)
    u = u.to(device, copy=True).requires_grad_()
    y = run(u)
    for actual in y, torch.autograd.grad(y, u, u.flip(1))[0].flip(1):
        assert max(map(error, actual.unbind(2), expected.unbind(2))) < 2e-5


@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("size", [2, 3, 4, 5])
def test_each_band_of_a_layer_keeps_its_digits(size, learns, device):
    layer = bands(size, learn_carrier=learns).to(device)
    assert_each_band_is_exact(lambda u: layer(u)[0], size, device)


@pytest.mark.parametrize("algorithm", ["recurrent", "chunked", "segmented", "partitioned"])
@pytest.mark.parametrize("size", [2, 5])
def test_each_algorithm_keeps_the_digits_of_each_band(size, algorithm):
    layer = bands(size)
    with forced(algorithm):
        assert_each_band_is_exact(lambda u: layer(u)[0], size)


@pytest.mark.parametrize("size", [2, 5])
def test_the_portable_form_keeps_the_digits_of_each_band(size):
    layer = bands(size)
    run = torch.ops.lagssm.outputs_portable
    assert_each_band_is_exact(lambda u: run(u, layer.A, layer.B, layer.C), size)


@pytest.mark.parametrize("size", [2, 5])
def test_short_calls_that_pass_on_a_state_keep_the_digits_of_each_band(size):
    (u, expected), layer, state, outputs = tones_and_outputs(size), bands(size), None, []
    with forced("chunked"), torch.no_grad():
        for piece in u.split(256, 1):
            y, state = layer(piece, state)
            outputs.append(y)
    assert max(map(error, torch.cat(outputs, 1).unbind(2), expected.unbind(2))) < 2e-5


@pytest.mark.parametrize("size", range(2, 9))
def test_a_matrix_that_only_partly_rotates_matches_the_loop(size, device):
    A, half = torch.randn(2, size, size).double() / (4 * size), size // 2
    A[0, 0, 0] = A[0, half, half] = 0.3
    A[0, half, 0], A[0, 0, half] = 0.7, -0.7
    shapes = (2, 150, 4), (2, size), (4, size), (4,), (2, 4, size)
    u, B, C, D, state = (torch.randn(shape, device=device) for shape in shapes)
    leaves = [each.requires_grad_() for each in (u, A.to(device), B.double(), C, D, state)]
    assert_same_with_gradients(torch.ops.lagssm.ssm(*leaves), loop(*leaves)[:2], leaves)


@pytest.mark.parametrize(
    ("size", "hold"),
    [(1, "zoh"), (2, "zoh"), (2, "foh"), (4, "zoh"), (4, "foh"), (5, "zoh"), (8, "zoh")],
)
@pytest.mark.parametrize("carrier", [0.013, 0.25, 0.5])
def test_a_narrow_band_keeps_its_digits_on_a_long_tone(carrier, size, hold, device):
    options = {"basis": lag.bases.Legendre(size), "dt": 1e-4, "carrier": carrier, "hold": hold}
    layer = lag.LagSSMLayer(1, **options)
    u = torch.cos(2 * torch.pi * carrier * torch.arange(100_000.0).double()).float().view(1, -1, 1)
    layer.D.detach().zero_()
    expected = long_loop(u.flatten(), layer.A[0], layer.B[0], layer.C[0])[0].view(u.shape)
    assert error(lag.Stream(layer)(u), expected) < 2e-5
    u = u.to(device).requires_grad_()
    y, _ = layer.to(device)(u)
    assert error(y, expected) < 2e-5
    assert error(torch.autograd.grad(y, u, u.flip(1))[0].flip(1), expected) < 2e-5


def test_a_stream_on_narrow_bands_moves_its_state_in_and_out():
    bands = {"basis": lag.bases.Legendre(1), "dt": [1e-3, 2e-3], "carrier": [0.1, 0.3]}
    stack, x = lag.LagSSMStack(7, 2, kind="tanh", **bands), torch.randn(3, 90, 7)
    first, second = lag.Stream(stack, batch=3), lag.Stream(stack, batch=3)
    first.reset(settled=True)
    start = first(x[:, :41])
    second.state = first.state
    expected, state = stack.double()(torch.nn.functional.pad(x.double(), (0, 0, 30_000, 0)))
    assert error(torch.cat([start, second(x[:, 41:])], 1), expected[:, -90:]) < 2e-5
    assert error(second.state, state) < 2e-5
