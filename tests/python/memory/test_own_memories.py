"""Users' own warps and bases."""

import pickle

import pytest
import torch
from oracle import error, loop

import lagssm_torch as lag
from lagssm_torch import bases, warps


class Formula(lag.Warp):
    def __init__(self, position, measure):
        self.z, self.w = position, measure

    def position(self, ages):
        return self.z(ages)

    def measure(self, ages):
        return self.w(ages)


class Gaussian(lag.Warp):
    def position(self, ages):
        return torch.erfc(ages)

    def measure(self, ages):
        return 2 / torch.pi**0.5 * torch.exp(-(ages**2))


class Cosines(lag.Basis):
    size = 6

    def evaluate(self, z):
        values = 2**0.5 * torch.cos(torch.pi * z * torch.arange(self.size)[:, None])
        values[0] = 1
        return values


class Boxes(lag.Basis):
    size = 3

    def evaluate(self, z):
        return 3**0.5 * ((3 * z).ceil() == torch.arange(1, 4)[:, None]).double()


def staircase(a):
    return 0.5 ** a.floor() * (1 - a.frac() / 2)


TWINS = [
    (warps.Exponential(2.0), Formula(lambda a: torch.exp(-2 * a), lambda a: 2 * torch.exp(-2 * a))),
    (
        warps.Window(0.7),
        Formula(lambda a: (1 - a / 0.7).clamp(min=0), lambda a: (a < 0.7).double() / 0.7),
    ),
    (warps.PowerLaw(1.0, 1.0), Formula(lambda a: 1 / (1 + a), lambda a: (1 + a) ** -2)),
    (warps.PiecewiseLinear(1.0, 0.5), Formula(staircase, lambda a: 0.5 ** (a.floor() + 1))),
]


@pytest.mark.parametrize(("built_in", "own"), TWINS)
def test_a_warp_with_no_declared_kinks_matches_its_built_in_twin(built_in, own):
    ours, theirs = (lag.Memory(warp, bases.Legendre(10)) for warp in (own, built_in))
    for dt in (1e-5, 2.6):
        for mine, exact in zip(
            ours.discretize(dt, "foh"), theirs.discretize(dt, "foh"), strict=True
        ):
            assert (mine - exact).abs().max() < 1e-9
    assert error(ours.generator()[0], theirs.generator()[0]) < 1e-8
    z = torch.tensor([0.9, 0.1], dtype=torch.float64)
    assert error(own.position(own.age(z)), z) < 1e-14


@pytest.mark.parametrize("declared", [False, True])
def test_a_basis_with_jumps(declared):
    basis = Boxes()
    if declared:
        basis.kinks = lambda: [1 / 3, 2 / 3]
    memory = lag.Memory(warps.Window(3.0), basis)
    shift = torch.diag(torch.ones(2), 1).double() - torch.eye(3)  # each box pours into the next
    assert error(memory.discretize(1e-3)[0], torch.eye(3) + 1e-3 * shift) < 1e-9
    assert error(memory.generator()[0], shift) < 1e-9


def test_an_own_memory_trains_and_pickles():
    layer, u = lag.LagSSMLayer(2, Gaussian(), Cosines(), dt=0.05), torch.randn(1, 40, 2)
    assert error(layer.A[0, :, 0] + layer.B[0], torch.eye(6)[0]) < 1e-9
    assert error(layer(u)[0], loop(u, layer.A, layer.B, layer.C, layer.D)[0]) < 2e-5
    assert torch.equal(pickle.loads(pickle.dumps(layer))(u)[0], layer(u)[0])
    assert str(layer.memory) == "Gaussian(half_life=0.476936) + Cosines(6)"


def decay(a):
    return torch.exp(-a)


@pytest.mark.parametrize(
    ("position", "measure", "message"),
    [
        (lambda a: decay(a) * (1 + torch.sin(5 * a) ** 2), decay, "not monotone"),
        (lambda a: (1 + a) * decay(a), lambda a: a * decay(a), "measure grows"),
        (decay, lambda a: 2 * decay(2 * a), "does not match its position"),
        (decay, lambda a: -decay(a), "not negative"),
        (lambda a: decay(a) / 2, decay, "must be 1 at age 0, got 0.5"),
        (lambda a: 1 - a, torch.ones_like, "clamp it at 0"),
        (lambda a: (2 + decay(a)) / 3, lambda a: decay(a) / 3, "must fall to 0"),
        (lambda a: decay(a).float(), decay, "must return a float64 tensor, got torch.float32"),
        (lambda a: decay(a)[:, None], decay, r"must return shape \(1,\), got \(1, 1\)"),
    ],
)
def test_a_bad_warp_is_refused_with_the_reason(position, measure, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lag.Memory(Formula(position, measure), bases.Legendre(4))


def test_a_basis_that_is_not_orthonormal_is_refused():
    class Monomials(lag.Basis):
        size = 2

        def evaluate(self, z):
            return torch.stack([z**0, 3**0.5 * z])

    with pytest.raises(ValueError, match=r"not orthonormal.* inner product 0\.866.*expected 0"):
        lag.Memory(warps.Exponential(), Monomials())


def test_what_cannot_converge_says_so():
    with pytest.raises(lag.ConvergenceError, match="did not converge"):
        lag.Memory(warps.PowerLaw(50.0), bases.Laguerre(300)).discretize(0.1)


def test_a_built_in_cannot_be_overridden_unnoticed():
    with pytest.raises(TypeError, match="must subclass Warp"):
        type("Mine", (warps.Exponential,), {})
