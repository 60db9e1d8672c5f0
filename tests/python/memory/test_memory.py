"""The matrices of the built-in memories: known systems, and the properties that all must have."""

import random

import mpmath
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.special
import torch
from oracle import error, hippo

import lagssm_torch as lag
from lagssm_torch import bases, warps

WARPS = {
    "exponential": lambda r: warps.Exponential(r.uniform(0.3, 3)),
    "window": lambda r: warps.Window(r.uniform(0.3, 3)),
    "power_law": lambda r: warps.PowerLaw(r.uniform(0.3, 4), r.uniform(0.3, 3)),
    "geometric": lambda r: warps.PiecewiseLinear(r.uniform(0.3, 3), ratio=r.uniform(0.2, 0.9)),
    "zeta": lambda r: warps.PiecewiseLinear(r.uniform(0.3, 3), power=r.uniform(1.3, 4)),
}
BASES = {
    "legendre": lambda r: bases.Legendre(r.randint(1, 24)),
    "fourier": lambda r: bases.Fourier(r.randint(1, 24)),
    "laguerre": lambda r: bases.Laguerre(r.randint(2, 16)),
    "multi": lambda r: bases.MultiResolution(
        [r.uniform(1, 3), r.uniform(0.2, 1)], [r.randint(1, 9), 6]
    ),
    "tones": lambda r: bases.FrequencyPreserving(r.randint(1, 9)),
    "hybrid": lambda r: bases.FrequencyPreserving(r.randint(1, 9), r.randint(1, 7)),
}


def is_valid(warp, basis):
    if basis == "multi":
        return warp == "exponential"
    if basis in ("tones", "hybrid"):
        return warp in ("geometric", "zeta")
    return (warp, basis) != ("window", "laguerre")


PAIRS = [(warp, basis) for warp in WARPS for basis in BASES]


def distance(actual, expected):
    return np.linalg.norm(np.asarray(actual) - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("size", [1, 2, 17, 64, 256])
@pytest.mark.parametrize("dt", [1e-6, 1e-3, 0.1, 1.0, 10.0])
def test_exponential_legendre_is_hippo_legs(size, dt):
    G, b = hippo(size)
    flow = scipy.linalg.expm(dt * np.block([[G, b[:, None]], [np.zeros((1, size + 1))]]))
    A, B = lag.Memory(warps.Exponential(), bases.Legendre(size)).discretize(dt)
    assert distance(A, flow[:-1, :-1]) < 1e-10
    assert distance(B, flow[:-1, -1]) < 1e-10


@pytest.mark.parametrize("quadrature", [False, True])
def test_exponential_laguerre_is_hippo_lagt(quadrature):
    G, b = lag.Memory(warps.Exponential(), bases.Laguerre(32)).generator(quadrature=quadrature)
    assert error(G, -np.tril(np.ones((32, 32)))) < 1e-11
    assert error(b, np.ones(32)) < 1e-14


def test_window_legendre_is_the_legendre_memory_unit():
    n, m = np.indices((32, 32))
    lmu = (2 * n + 1) * np.where(n < m, -1.0, (-1.0) ** (n - m + 1)) / 2.5
    scale = (-1.0) ** np.arange(32) / np.sqrt(2 * np.arange(32) + 1)  # its basis is P_n of age
    G, _ = lag.Memory(warps.Window(2.5), bases.Legendre(32)).generator()
    assert error(G, scale[:, None] * lmu / scale) < 1e-10


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("warp", "basis"), [pair for pair in PAIRS if is_valid(*pair)])
def test_properties_of_every_pair(warp, basis, seed):
    pick = random.Random(f"{warp} {basis} {seed}")
    memory = lag.Memory(WARPS[warp](pick), BASES[basis](pick))
    identity = torch.eye(memory.size, dtype=torch.float64)
    for dt in (10 ** pick.uniform(-4, -1), pick.uniform(0.1, 1), pick.uniform(3, 9)):
        A, B = memory.discretize(dt)
        assert torch.linalg.matrix_norm(A, 2) <= 1 + 1e-9
        assert error(A[:, 0] + B, identity[0]) < 1e-9
        with_previous, newest = memory.discretize(dt, "foh")
        assert error(with_previous[:-1, -1] + newest[:-1], B) < 1e-12
        assert newest[-1] == 1
        assert not with_previous[-1].any()
        if memory.is_exact:
            general_A, general_B = memory.discretize(dt, "foh", quadrature=True)
            assert (general_A - with_previous).abs().max() < 1e-9
            assert (general_B - newest).abs().max() < 1e-9

    G, b = memory.generator()
    short = 1e-6  # any shorter, and float64 cannot add it accurately to the oldest ages
    (A, B), (A2, B2) = memory.discretize(short), memory.discretize(2 * short)
    assert error((4 * A - A2 - 3 * identity) / (2 * short), G) < 1e-5  # extrapolated to dt = 0
    assert error((4 * B - B2) / (2 * short), b) < 1e-5
    assert error(memory.discretize(0.3, "dirac")[1], b) < 1e-13
    assert memory.is_exact == (warp == "exponential" and basis != "fourier")


@pytest.mark.parametrize(("warp", "basis"), [pair for pair in PAIRS if not is_valid(*pair)])
def test_pairs_that_make_no_sense_are_refused(warp, basis):
    pick = random.Random(0)
    with pytest.raises(ValueError, match=r"needs the|unbounded"):
        lag.Memory(WARPS[warp](pick), BASES[basis](pick))


def legendre(size, z):
    n = np.arange(size).reshape(-1, *[1] * np.ndim(z))
    return np.sqrt(2 * n + 1) * scipy.special.eval_legendre(n, 2 * z - 1)


@pytest.mark.parametrize("dt", [0.03, 1.7])
@pytest.mark.parametrize("name", ["window", "power_law"])
def test_the_integrator_against_scipy(name, dt):
    warp, z, w, end = {
        "window": (warps.Window(1.5), lambda a: 1 - a / 1.5, lambda a: 1 / 1.5, 1.5),
        "power_law": (
            warps.PowerLaw(1.5, 2),
            lambda a: (1 + a / 2) ** -1.5,
            lambda a: 0.75 * (1 + a / 2) ** -2.5,
            np.inf,
        ),
    }[name]

    def integral(function, end):
        return scipy.integrate.quad_vec(function, 0, max(end, 1e-300), epsabs=1e-12, epsrel=1e-12)[
            0
        ]

    A = integral(
        lambda a: np.outer(legendre(8, z(a + dt)), legendre(8, z(a))) * w(a + dt), end - dt
    )
    previous = integral(lambda a: legendre(8, z(a)) * w(a) * a / dt, min(dt, end))
    ours = lag.Memory(warp, bases.Legendre(8)).discretize(dt, "foh")[0].numpy()
    assert np.abs(ours[:8, :8] - A).max() < 1e-9
    assert np.abs(ours[:8, 8] - previous).max() < 1e-9


@pytest.mark.parametrize("dt", [0.3, 2.3])
def test_a_heavy_staircase_against_summing_every_window(dt):
    count = 200_000  # what is left is under 1e-10
    shares = np.arange(1, count + 5) ** -3.0 / scipy.special.zeta(3)
    tops = 1 - np.concatenate([[0], np.cumsum(shares)])
    nodes, weights = np.polynomial.legendre.leggauss(5)
    expected = np.zeros((4, 4))
    for low, high in [(0, 0.7), (0.7, 1)]:
        ages = (np.arange(count)[:, None] + low + (high - low) * (nodes + 1) / 2).ravel()
        old, new = ages.astype(int), (ages + dt).astype(int)
        before = legendre(4, tops[old] - shares[old] * (ages - old))
        after = legendre(4, tops[new] - shares[new] * (ages + dt - new))
        expected += after * shares[new] * np.tile(weights, count) * (high - low) / 2 @ before.T
    A, _ = lag.Memory(warps.PiecewiseLinear(1.0, power=3.0), bases.Legendre(4)).discretize(dt)
    assert np.abs(A.numpy() - expected).max() < 1e-9


def test_multi_resolution_against_gram_schmidt_in_150_digits():
    with mpmath.workdps(150):
        # A repeated exponent is the limit of two close ones.
        fast = [2 * k + mpmath.mpf(10) ** -20 for k in range(8)]
        exponents = sorted(fast + [mpmath.mpf(k) / 2 for k in range(8)])
        gram = mpmath.matrix([[1 / (p + q + 1) for q in exponents] for p in exponents])
        mixing = mpmath.cholesky(gram) ** -1
        decay = mpmath.diag([mpmath.exp(-(p + 1) / 10) for p in exponents])
        A = np.array((mixing * decay * gram * mixing.T).tolist(), dtype=float)
        powers = mpmath.matrix([mpmath.exp(-0.75 * p) for p in exponents])
        functions = np.array((mixing * powers).tolist(), dtype=float)
    memory = lag.Memory(warps.Exponential(), bases.MultiResolution([2.0, 0.5], [8, 8]))
    assert error(memory.discretize(0.1)[0], A) < 1e-13
    assert error(memory.functions([0.75]), functions) < 1e-13


def test_frequency_preserving_is_a_damped_rotation():
    harmonics, window, dt = 5, 2.0, 0.3
    frequencies = 2 * np.pi * np.arange(1, harmonics + 1) / window

    def psi(age):
        waves = np.stack([np.cos(frequencies * age), np.sin(frequencies * age)], 1)
        return np.concatenate([[1], np.sqrt(2) * waves.ravel()])

    turns = [[[np.cos(x), -np.sin(x)], [np.sin(x), np.cos(x)]] for x in frequencies * dt]
    S = (
        scipy.integrate.quad_vec(lambda a: np.outer(psi(a), psi(a)), 0, dt, epsabs=1e-14)[0]
        / window
    )
    memory = lag.Memory(warps.PiecewiseLinear(window, 0.6), bases.FrequencyPreserving(harmonics))
    assert (
        error(memory.discretize(dt)[0], (np.eye(11) - 0.4 * S) @ scipy.linalg.block_diag(1, *turns))
        < 1e-12
    )


def test_the_hybrid_basis_is_orthonormal():
    memory = lag.Memory(warps.PiecewiseLinear(1.0, 0.5), bases.FrequencyPreserving(4, 6))
    nodes, weights = np.polynomial.legendre.leggauss(60)
    ages = (np.arange(50)[:, None] + (nodes + 1) / 2).ravel()
    psi = memory.functions(ages)
    assert (
        error(
            psi * memory.measure(ages) * torch.tensor(np.tile(weights / 2, 50)) @ psi.T, np.eye(15)
        )
        < 1e-11
    )


def test_steady_tones_are_read_back_over_five_windows():
    ages = 1e-3 * (torch.arange(30_000, dtype=torch.float64).flip(0) + 0.5)
    signal = torch.sin(2 * torch.pi * 5 * ages) + torch.cos(2 * torch.pi * 12 * ages)
    layer = lag.LagSSMLayer(1, warps.PiecewiseLinear(1.0), bases.FrequencyPreserving(16), dt=1e-3)
    history = layer.memory.reconstruct(layer.encode(signal.view(1, -1, 1)), ages[-5000:])
    assert distance(history[0, 0], signal[-5000:].numpy()) < 1e-3


@pytest.mark.parametrize("hold", ["zoh", "foh", "dirac"])
def test_the_state_is_the_projection_of_the_held_signal(hold):
    dt, samples = 0.2, np.random.default_rng(0).normal(size=12)
    newest_first = np.append(samples[::-1], 0)
    expected = np.zeros(6)
    for k in range(12):

        def integrand(a, k=k):
            slope = (newest_first[k + 1] - newest_first[k]) / dt if hold == "foh" else 0
            return (newest_first[k] + slope * (a - k * dt)) * legendre(6, np.exp(-a)) * np.exp(-a)

        expected += (
            integrand(k * dt)
            if hold == "dirac"
            else scipy.integrate.quad_vec(integrand, k * dt, (k + 1) * dt)[0]
        )
    layer = lag.LagSSMLayer(1, basis=bases.Legendre(6), dt=dt, hold=hold)
    assert error(layer.encode(torch.tensor(samples).view(1, -1, 1))[0, 0, :6], expected) < 1e-12


def test_reconstruct_is_batched_and_differentiable():
    memory = lag.Memory(warps.Window(2.0), bases.Legendre(5))
    state, ages = (
        torch.randn(2, 3, 5, dtype=torch.float64, requires_grad=True),
        np.array([0, 0.5, 1.9, 2.1]),
    )
    expected = state.detach().numpy() @ (legendre(5, 1 - ages / 2) * (ages < 2))
    assert error(memory.reconstruct(state, ages), expected) < 1e-13
    assert torch.autograd.gradcheck(lambda c: memory.reconstruct(c, ages), [state])
    assert memory.reconstruct(state.float(), []).shape == (2, 3, 0)
    assert memory.measure(ages).tolist() == [0.5, 0.5, 0.5, 0]


MEMORY = lag.Memory(warps.Exponential(), bases.Legendre(4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bases.Legendre(0), "size must be from 1 to 1024, got 0"),
        (lambda: bases.Fourier(1025), "size must be from 1 to 1024, got 1025"),
        (lambda: bases.Laguerre(2.0), "size must be an integer, got 2.0"),
        (lambda: bases.MultiResolution([1, 2], [3]), "rates and sizes must have the same length"),
        (lambda: bases.MultiResolution([1, 2], [1000, 25]), "the sum of sizes .* got 1025"),
        (lambda: bases.FrequencyPreserving(-1), "harmonics must be .* got -1"),
        (lambda: bases.FrequencyPreserving(2).evaluate([0.5]), "defined in age"),
        (lambda: warps.Exponential(0), "rate must be positive and finite, got 0"),
        (lambda: warps.Window(torch.inf), "length must be positive and finite, got inf"),
        (lambda: warps.PowerLaw(1, -2), "scale must be positive and finite, got -2"),
        (lambda: warps.PiecewiseLinear(1, 1), "ratio must be above 0 and below 1, got 1"),
        (lambda: warps.PiecewiseLinear(1, power=1), "power must be finite and above 1"),
        (lambda: warps.PiecewiseLinear(1, 0.5, 2), "ratio or power, not both"),
        (lambda: MEMORY.discretize(torch.nan), "dt must be positive and finite, got nan"),
        (lambda: MEMORY.discretize(1, "cubic"), "hold must be .* got 'cubic'"),
        (lambda: MEMORY.measure([-1.0]), "ages must be finite and not negative, got -1"),
        (lambda: MEMORY.reconstruct(torch.zeros(3), [0.0]), r"state must have shape \(..., 4\)"),
        (lambda: MEMORY.reconstruct(torch.zeros(4), [[0.0]]), "ages must have one dimension"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
