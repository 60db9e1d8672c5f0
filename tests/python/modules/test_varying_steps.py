"""Irregular samples, other sample rates, learned timescales and time-dependent warps."""

import numpy as np
import pytest
import scipy.special
import torch
from oracle import error, hippo, legs_system, long_loop, loop

import lagssm_torch as lag
from lagssm_torch import bases, warps

DOUBLE = dict(dtype=torch.float64)
CLOSED = [bases.Legendre(7), bases.Laguerre(7), bases.MultiResolution([2.0, 0.5], [3, 4])]


def by_exponentials(size, decays):
    G = torch.from_numpy(hippo(size)[0])

    def matrices(row, time):
        A = torch.matrix_exp(decays[row, time, :, None, None].cpu() * G)
        return A, torch.eye(size, **DOUBLE)[0] - A[..., 0]

    return matrices


@pytest.mark.parametrize("size", [1, 5, 64, 100])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 2e-5)])
def test_irregular_steps_match_a_loop_of_exponentials(size, dtype, tolerance, device, two_threads):
    options = dict(dtype=dtype, device=device)
    layer = lag.LagSSMLayer(5, warps.Exponential(1.5), bases.Legendre(size), [0.01, 0.3], **options)
    u, state = torch.randn(3, 23, 5, **options), torch.randn(3, 5, size, **options)
    steps, lengths = (
        10 ** (3 * torch.rand(3, 23, **options) - 2),
        torch.tensor([23, 0, 9], device=device),
    )
    steps[0, 5] = 0
    u[2, 9:] = steps[2, 9:] = torch.nan
    leaves = [u.requires_grad_(), state.requires_grad_(), steps.requires_grad_(), layer.C, layer.D]
    matrices = by_exponentials(size, 1.5 * steps.double()[..., None] * layer.dt)
    y, last, states = loop(u, matrices, None, layer.C, layer.D, state, lengths)
    arguments = dict(u=u, state=state, lengths=lengths, steps=steps)
    pairs = [
        *zip(layer(**arguments), (y, last), strict=True),
        (layer.states(**arguments), states),
        (layer.encode(**arguments), last),
    ]
    for ours, theirs in pairs:
        assert error(ours, theirs) < tolerance
        mine, exact = (
            torch.autograd.grad(x.sin().sum(), leaves, retain_graph=True, materialize_grads=True)
            for x in (ours, theirs)
        )
        assert max(map(error, mine, exact)) < tolerance
    assert error(layer.step(u[:, 0], state, steps=steps[:, 0])[0][0], y[0, 0]) < tolerance


@pytest.mark.parametrize("size", [1, 16, 17, 64, 130, 400])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 2e-5)])
def test_training_with_no_state_at_every_size_of_step(size, dtype, tolerance, device):
    u, C = (
        torch.randn(shape, dtype=dtype, device=device) + 1 for shape in ((2, 12, 11), (11, size))
    )
    decays = torch.logspace(-6, 1, 48, **DOUBLE)[torch.randperm(48)].view(2, 12, 2).to(device)
    decays[0, 3] = 0
    leaves = [x.requires_grad_() for x in (u, C, torch.randn_like(C[:, 0]))]
    lengths, seed = torch.tensor([12, 7], device=device), torch.randn_like(u)
    y, _ = torch.ops.lagssm.legs_ssm(u, decays, *leaves[1:], None, lengths)
    exact = loop(u, by_exponentials(size, decays), None, *leaves[1:], None, lengths)[0]
    ours, theirs = ([x, *torch.autograd.grad(x, leaves, seed.to(x))] for x in (y, exact))
    assert max(map(error, ours, theirs)) < tolerance


@pytest.mark.parametrize("noise", [0, 1])
def test_float32_neither_drifts_nor_stalls_over_many_small_steps(noise, device):
    u, C = 3 + noise * torch.randn(100_000), torch.randn(1, 64)
    A, B = legs_system(64, [1e-4])
    decays = torch.full((1, len(u), 1), 1e-4, **DOUBLE)
    y, last = torch.ops.lagssm.legs_ssm(*(x.to(device) for x in (u.view(1, -1, 1), decays, C)))
    assert max(map(error, (y.flatten(), last.flatten()), long_loop(u, A[0], B[0], C[0]))) < 2e-5


def test_gradcheck_and_the_plain_twin(device):
    shapes = (2, 5, 3), (2, 5, 2), (3, 4), (3,), (2, 3, 4)
    inputs = [torch.rand(shape, device=device, **DOUBLE).requires_grad_() for shape in shapes]
    ops = torch.ops.lagssm
    assert torch.autograd.gradcheck(ops.legs_ssm, inputs)
    assert torch.autograd.gradgradcheck(ops.legs_ssm, inputs, fast_mode=True)
    assert max(map(error, ops.legs_ssm(*inputs), ops.legs_ssm_reference(*inputs))) < 1e-12


@pytest.mark.parametrize(
    "options", [dict(warp=warps.Window(1.0)), dict(hold="foh"), dict(hold="dirac", learn_dt=True)]
)
@pytest.mark.parametrize("shared", [False, True])
def test_other_memories_take_the_general_path(options, shared):
    layer = lag.LagSSMLayer(3, basis=bases.Legendre(5), dt=[0.05, 0.2], **options, **DOUBLE)
    u, lengths = (
        torch.randn(2, 14, 3, **DOUBLE).requires_grad_(),
        None if shared else torch.tensor([9, 14]),
    )
    steps = torch.tensor([0.5, 1, 1, 1, 1, 1, 3])[
        torch.randint(7, (1 if shared else 2, 14))
    ].expand(2, 14)

    def matrices(row, time):
        systems = [
            layer.memory.discretize(dt * steps[row, time].item(), layer.hold)
            for dt in layer.dt.tolist()
        ]
        return [torch.stack(part) for part in zip(*systems, strict=True)]

    y, last, states = loop(u, matrices, None, layer.C, layer.D, None, lengths)
    ours, _ = layer(u, None, lengths, steps=steps)
    assert error(ours, y) < 1e-11
    assert error(layer.encode(u, None, lengths, steps=steps), last) < 1e-11
    assert error(layer.states(u, None, lengths, steps=steps), states) < 1e-11
    assert (
        max(map(error, *(torch.autograd.grad(x.sin().sum(), [u, layer.C]) for x in (ours, y))))
        < 1e-11
    )
    assert layer(u[:, :0], steps=steps[:, :0])[0].shape == (2, 0, 3)
    with pytest.raises(ValueError, match="steps gets a gradient only for"):
        layer(u, steps=steps.clone().requires_grad_())


@pytest.mark.parametrize("options", [{}, dict(warp=warps.Window(1.0)), dict(hold="foh")])
def test_a_step_of_zero_changes_nothing_and_bad_ones_are_errors(options):
    layer, u = lag.LagSSMLayer(2, basis=bases.Legendre(5), **options), torch.randn(1, 8, 2)
    state = layer.encode(u)
    assert torch.equal(layer.encode(u, state, steps=torch.zeros(1, 8)), state)
    for bad in (-0.5, torch.nan, torch.inf):
        steps = torch.ones(1, 8)
        steps[0, 3] = bad
        with pytest.raises(
            RuntimeError,
            match=rf"steps must be finite and not negative, got {bad} in row 0 at time 3",
        ):
            layer(u, steps=steps)
    with pytest.raises(
        RuntimeError, match=r"steps must have shape \(batch, length\) = \[1, 8\], got \[8\]"
    ):
        layer(u, steps=torch.ones(8))


@pytest.mark.parametrize("basis", CLOSED)
@pytest.mark.parametrize("learn_dt", [False, True])
def test_repeating_samples_at_twice_the_rate_changes_nothing(basis, learn_dt):
    block, u = (
        lag.LagSSMBlock(4, basis=basis, learn_dt=learn_dt, **DOUBLE),
        torch.randn(2, 60, 4, **DOUBLE),
    )
    doubled = u.repeat_interleave(2, dim=1)
    assert error(lag.resampled(block, 2)(doubled)[0][:, 1::2], block(u)[0]) < 1e-11
    assert error(block.layer.resampled(2)(doubled)[1], block.layer.encode(u)) < 1e-11


def test_resampling_keeps_the_gain_of_impulses():
    layer, u = (
        lag.LagSSMLayer(1, basis=bases.Legendre(4), dt=1e-3, hold="dirac"),
        torch.ones(1, 4000, 1),
    )
    assert error(layer.resampled(0.5)(u[:, ::2])[0][0, -1], layer(u)[0][0, -1]) < 0.02


@pytest.mark.parametrize("basis", CLOSED)
@pytest.mark.parametrize("hold", ["zoh", "foh", "dirac"])
def test_learned_timescales_have_exact_gradients_and_freeze(basis, hold, device):
    options = dict(warp=warps.Exponential(1.3), basis=basis, hold=hold, device=device, **DOUBLE)
    layer = lag.LagSSMLayer(3, dt=[0.01, 0.4], learn_dt=True, **options)
    u = torch.randn(2, 70, 3, device=device, **DOUBLE)

    def results(log_dt):
        return torch.func.functional_call(layer, {"log_dt": log_dt}, (u,))

    assert torch.autograd.gradcheck(results, [layer.log_dt], fast_mode=True, atol=1e-8, rtol=1e-6)
    assert torch.autograd.gradgradcheck(results, [layer.log_dt], fast_mode=True)
    layer.log_dt.data += 0.3
    fixed = lag.LagSSMLayer(3, dt=[1, 1], **options)
    fixed.load_state_dict(layer.frozen().state_dict())
    assert max(map(error, fixed(u), layer(u))) < 1e-11
    assert [name for name, _ in layer.frozen().named_parameters()] == ["C", "D"]


def test_learned_matrices_are_the_fixed_ones_at_any_step():
    options = dict(dt=[1e-6, 1e-3, 0.1, 10.0], hold="foh", **DOUBLE)
    learned, fixed = (lag.LagSSMLayer(4, learn_dt=flag, **options) for flag in (True, False))
    assert (learned.A - fixed.A).abs().max() < 1e-11
    assert max(map(error, learned.B[:, :-1], fixed.B[:, :-1])) < 1e-10


def projection(samples, size):
    """Of a step function on (0, 1], from the Legendre polynomials' antiderivatives."""
    x, n = np.linspace(-1, 1, len(samples) + 1), np.arange(size)[:, None]
    below = np.where(n > 0, scipy.special.eval_legendre(np.maximum(n - 1, 0), x), 0)
    return (
        np.diff(scipy.special.eval_legendre(n + 1, x) - below) / (2 * np.sqrt(2 * n + 1)) @ samples
    )


def test_scaled_legendre_is_the_projection_of_the_whole_signal(device):
    layer, u = (
        lag.TimeVaryingLayer(1, device=device, **DOUBLE),
        torch.randn(1, 2000, 1, device=device, **DOUBLE),
    )
    y, last = layer(u)
    assert error(last[0, 0], projection(u.flatten().cpu().numpy(), 64)) < 1e-10
    first, state = layer(u[:, :700])
    one, state = layer.step(u[:, 700], state, start=700)
    rest, state = layer(u[:, 701:], state, start=torch.tensor([701], device=device))
    assert error(torch.cat([first, one[:, None], rest], 1), y) < 1e-12
    assert error(layer.states(u)[:, -1], layer.encode(u)) < 1e-13
    with pytest.raises(RuntimeError, match="start must say how many samples"):
        layer(u, state)


class Even(lag.TimeWarp):
    def position(self, time, moments):
        return moments / time

    def measure(self, time, moments):
        return torch.full_like(moments, 1 / time)


class Stationary(lag.TimeWarp):
    def position(self, time, moments):
        return torch.exp(moments - time)

    measure = position


def test_an_own_time_warp_matches_the_projection():
    layer, u = (
        lag.TimeVaryingLayer(1, Even(), bases.Legendre(9), **DOUBLE),
        torch.randn(1, 25, 1, **DOUBLE),
    )
    state = layer.encode(u[:, 10:], layer(u[:, :10])[1], start=10)
    assert error(state[0, 0], projection(u.flatten().numpy(), 9)) < 1e-9
    assert error(layer.states(u)[:, -1], state) < 1e-12
    ramp = torch.arange(25.0, **DOUBLE).view(1, 25, 1) + 0.5
    assert (
        error(layer.memory.reconstruct(layer.encode(ramp), 25.0, [5.0, 20.0]), [[[5.0, 20.0]]])
        < 0.01
    )


@pytest.mark.parametrize("time", [0.0, 7.5])
def test_a_stationary_time_warp_gives_the_fixed_matrices(time):
    A, B = lag.TimeVaryingMemory(Stationary(), bases.Legendre(9)).discretize(time, 0.1)
    expected_A, expected_B = by_exponentials(9, torch.full((1, 1, 1), 0.1, **DOUBLE))(0, 0)
    assert error(A, expected_A[0]) < 1e-9
    assert error(B, expected_B[0]) < 1e-9
