"""`learn_dt` in float32, under every hold and basis, on each algorithm that can learn it."""

import pytest
import torch
from operator_cases import forced
from oracle import assert_same_with_gradients, error, loop_in_pieces

import lagssm_torch as lag
from lagssm_torch import bases

HOLDS = ["zoh", "foh", "dirac"]
STEPS = [1e-4, 0.003, 0.05, 1.5]


def by_the_textbook(layer):
    """A and B of each timescale, by Van Loan's exponential of a block matrix. Differentiable."""
    G, b, size = layer.generator, layer.impulse, layer.memory.size
    block = torch.zeros(size + 2, size + 2, dtype=torch.float64)
    block[:size, :size], block[:size, size], block[size, size + 1] = G, b, 1
    dt = layer.log_dt.double().exp()
    flow = torch.matrix_exp(dt[:, None, None] * block)[:, :size]
    A, held, ramped = flow[..., :size], flow[..., size], flow[..., size + 1] / dt[:, None]
    if layer.hold != "foh":
        return A, held if layer.hold == "zoh" else b.expand_as(held)
    pad = torch.nn.functional.pad
    return pad(torch.cat([A, (held - ramped)[..., None]], 2), (0, 0, 0, 1)), pad(
        ramped, (0, 1), value=1
    )


def assert_as_the_loop(layer, length, algorithm, *, with_state=False, last_too=False, **timing):
    u = (torch.randn(2, length, layer.channels) + 1).requires_grad_()
    state = torch.randn(2, *layer.C.shape) if with_state else None
    exact = loop_in_pieces(u, *by_the_textbook(layer), layer.C, layer.D, state, **timing)
    with forced(algorithm):
        actual = layer(u, state, **timing)
        assert error(actual[1], exact[1]) < 2e-5
        used = 2 if last_too else 1
        assert_same_with_gradients(actual[:used], exact[:used], [u, *layer.parameters()])


@pytest.mark.parametrize("with_state", [False, True])
@pytest.mark.parametrize("hold", HOLDS)
@pytest.mark.parametrize(
    "basis",
    [bases.Legendre(64), bases.Laguerre(33), bases.MultiResolution([1, 20], [9, 6])],
    ids=str,
)
def test_taps_from_the_continuous_response(basis, hold, with_state, two_threads):
    layer = lag.LagSSMLayer(19, basis=basis, dt=STEPS, hold=hold, learn_dt=True)
    lengths = torch.tensor([260, 77])
    assert_as_the_loop(layer, 260, "partitioned", with_state=with_state, lengths=lengths)


@pytest.mark.parametrize("algorithm", ["recurrent", "segmented", "chunked"])
@pytest.mark.parametrize("given", ["", "state", "lengths", "resets"])
@pytest.mark.parametrize("hold", HOLDS)
def test_few_states(hold, given, algorithm, two_threads):
    basis = bases.Legendre(3) if given else bases.Laguerre(8)
    layer = lag.LagSSMLayer(5, basis=basis, dt=STEPS, hold=hold, learn_dt=True)
    timing = {"lengths": torch.tensor([200, 65]), "resets": torch.rand(2, 200) < 0.02}
    timing = {name: value for name, value in timing.items() if name == given}
    assert_as_the_loop(layer, 200, algorithm, with_state=given != "", last_too=True, **timing)


@pytest.mark.parametrize("hold", HOLDS)
@pytest.mark.parametrize("algorithm", ["partitioned", "recurrent"])
def test_an_edited_generator_that_oscillates(hold, algorithm):
    layer = lag.LagSSMLayer(4, basis=bases.Legendre(4), dt=STEPS, hold=hold, learn_dt=True)
    layer(torch.randn(2, 100, 4))
    layer.generator[0, 1], layer.generator[1, 0] = 6, -6
    assert_as_the_loop(layer, 150, algorithm)


@pytest.mark.parametrize(
    ("size", "algorithm"), [(2, "recurrent"), (4, "segmented"), (32, "partitioned")]
)
@pytest.mark.parametrize("hold", HOLDS)
@pytest.mark.parametrize("spread", [0, 1])
def test_the_gradient_of_each_dt_keeps_its_digits_over_a_long_signal(spread, hold, size, algorithm):
    layer = lag.LagSSMLayer(3, basis=bases.Legendre(size), dt=STEPS[:3], hold=hold, learn_dt=True)
    u, seed = 1 + spread * torch.randn(1, 20_000, 3), 1 + torch.randn(1, 20_000, 3)
    exact = torch.ops.lagssm.outputs_portable(u.double(), *by_the_textbook(layer), layer.C.double())
    with forced(algorithm):
        (ours,) = torch.autograd.grad(layer(u)[0], layer.log_dt, seed)
    assert error(ours, torch.autograd.grad(exact, layer.log_dt, seed.double())[0]) < 4e-5


@pytest.mark.parametrize("size", [1, 2, 4, 64])
def test_terms_that_cancel_leave_an_error_in_proportion_to_their_sum(size):
    """On a constant input, all but the first few samples' terms of the gradient are zero."""
    layer = lag.LagSSMLayer(1, basis=lag.bases.Legendre(size), dt=1, learn_dt=True)
    u, gradients = torch.ones(1, 100_000, 1), []
    for dtype in (torch.float32, torch.float64):
        y, _ = layer.to(dtype)(u.to(dtype))
        gradients += torch.autograd.grad(y.sum(), layer.log_dt)
    assert (gradients[0] - gradients[1]).abs() < 2e-4 * u.numel() * layer.C.abs().max()
