"""Memories on carriers, against SciPy's quadrature and exponential, and against a float64 loop."""

import copy
import pickle

import numpy as np
import pytest
import torch
from oracle import assert_same_with_gradients, error, hippo, loop, loop_in_pieces
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.special import eval_legendre

import lagssm_torch as lag
from lagssm_torch import bases, warps

DT, CARRIER = [0.002, 0.05, 0.3], [0.0, 0.11, 0.4]
HOLDS = ["zoh", "foh", "dirac"]
LEARNING = [{}, {"learn_dt": True}, {"learn_carrier": True}]
LEARNING += [{"learn_dt": True, "learn_carrier": True}]
WARPS = [warps.Exponential(), warps.Window()]
every_kind = pytest.mark.parametrize("options", LEARNING, ids=lambda each: "+".join(each))
both_warps = pytest.mark.parametrize("warp", WARPS, ids=str)


def small(warp=WARPS[0], size=3, channels=6, **options):
    options = {"dt": DT, "carrier": CARRIER} | options
    layer = lag.LagSSMLayer(channels, warp, bases.Legendre(size), **options)
    if layer.learn_carrier and not layer.C.is_meta:
        layer.carrier_shift.detach().fill_(0.5)
    return layer


def by_quadrature(position, measure, end, size, dt, carrier, hold):
    """The lag integral of the functions psi_n(a) exp(i omega a), as real matrices."""
    n, omega = np.arange(size), 2 * np.pi * carrier / dt

    def psi(a):
        return np.sqrt(2 * n + 1) * eval_legendre(n, 2 * position(a) - 1) * np.exp(1j * omega * a)

    def integral(f, to):
        parts = quad_vec(lambda a: np.stack([f(a).real, f(a).imag]), 0, to, epsabs=1e-13)[0]
        return parts[0] + 1j * parts[1]

    A = integral(lambda a: np.outer(psi(a + dt) * measure(a + dt), psi(a).conj()), end - dt)
    level = integral(lambda a: psi(a) * measure(a), dt)
    older = integral(lambda a: psi(a) * measure(a) * a / dt, dt)
    A = np.block([[A.real, -A.imag], [A.imag, A.real]])
    level, older, impulse = (np.r_[x.real, x.imag] for x in (level, older, psi(0) * measure(0)))
    if hold != "foh":
        return A, level if hold == "zoh" else impulse
    return np.pad(np.c_[A, older], ((0, 1), (0, 0))), np.r_[level - older, 1]


@pytest.mark.parametrize("hold", HOLDS)
@pytest.mark.parametrize(
    ("warp", "position", "measure", "end"),
    [
        (warps.Exponential(2.0), lambda a: np.exp(-2 * a), lambda a: 2 * np.exp(-2 * a), 20),
        (warps.Window(0.5), lambda a: 1 - 2 * a, lambda a: 2, 0.5),
        (warps.PowerLaw(3.0), lambda a: (1 + a) ** -3, lambda a: 3 * (1 + a) ** -4, 1e4),
    ],
    ids=["exponential", "window", "power law"],
)
def test_the_matrices_are_the_lag_integral(warp, position, measure, end, hold):
    dts, carriers = [1e-4, *DT], [0.5, *CARRIER]
    systems = [
        by_quadrature(position, measure, end, 3, *band, hold)
        for band in zip(dts, carriers, strict=True)
    ]
    A, B = (torch.tensor(np.array(part)) for part in zip(*systems, strict=True))
    for options in LEARNING:
        layer = lag.LagSSMLayer(
            4, warp, bases.Legendre(3), dts, hold, carrier=carriers, dtype=torch.float64, **options
        )
        assert (layer.A - A).abs().max() < 1e-9
        assert max(map(error, layer.B, B)) < 1e-9
    assert error(layer.memory.discretize(0.05, hold, carrier=0.11)[1], B[2]) < 1e-9


@pytest.mark.parametrize(
    ("warp", "basis"),
    [
        (warps.Exponential(), bases.Legendre(40)),
        (warps.Exponential(), bases.Laguerre(5)),
        (warps.Exponential(), bases.MultiResolution([2.0, 0.5], [2, 3])),
        (warps.Window(), bases.Fourier(5)),
        (warps.PiecewiseLinear(), bases.FrequencyPreserving(1, 2)),
    ],
    ids=str,
)
def test_a_carrier_is_the_plain_memory_of_the_demodulated_signal(warp, basis, device):
    options = {"hold": "dirac", "device": device}
    plain = lag.LagSSMLayer(2, warp, basis, 0.03, **options)
    u, phase = torch.randn(1, 200, 1), 2 * torch.pi * 0.21 * torch.arange(200.0).double()[:, None]
    mixed = torch.cat([u * phase.cos(), -u * phase.sin()], 2)
    real, imaginary = loop(mixed, plain.A, plain.B)[2].unbind(2)
    expected = torch.complex(real, imaginary) * torch.exp(1j * phase)
    for learning in (LEARNING[0], LEARNING[3]):
        layer = lag.LagSSMLayer(1, warp, basis, 0.03, carrier=0.21, **options, **learning)
        states = layer.states(u.to(device))[:, :, 0]
        assert error(states, torch.cat([expected.real, expected.imag], 2)) < 2e-5


def test_one_state_on_a_carrier_is_a_mode_of_s4d():
    layer = lag.LagSSMLayer(1, basis=bases.Legendre(1), dt=0.1, carrier=0.2).double()
    pole, lags = -1 + 2j * np.pi * 0.2 / 0.1, np.arange(50)
    mode = torch.tensor((np.exp(0.1 * pole) - 1) / pole * np.exp(0.1 * pole * lags))
    expected = (
        layer.C[0, 0] * mode.real
        + layer.C[0, 1] * mode.imag
        + layer.D * (lags[0] == torch.arange(50))
    )
    assert error(layer.kernel(50)[0], expected) < 1e-12


@pytest.mark.parametrize("size", [4, 12])
def test_float32_gradients_of_both_are_those_of_the_exponential(size, device):
    layer = small(size=size, device=device, **LEARNING[3])
    u, state = (torch.randn(*shape, device=device) for shape in ((3, 90, 6), (3, 6, 2 * size)))
    G, b = (torch.tensor(part) for part in hippo(size))
    dt = layer.log_dt.cpu().double().exp()
    angle = 2 * torch.pi * torch.tensor(CARRIER).double() + dt * layer.carrier_shift.cpu()
    M = torch.zeros(3, size + 1, size + 1, dtype=torch.complex128)
    M[:, 1:, 0] = dt[:, None] * b
    M[:, 1:, 1:] = dt[:, None, None] * G + 1j * angle[:, None, None] * torch.eye(size)
    E = torch.matrix_exp(M)[:, 1:]
    A = torch.cat(
        [torch.cat([E.real, E.imag], 1)[..., 1:], torch.cat([-E.imag, E.real], 1)[..., 1:]], 2
    )
    B = torch.cat([E.real, E.imag], 1)[..., 0]
    expected = loop(u, A, B, layer.C, layer.D, state)[:2]
    assert_same_with_gradients(layer(u, state), expected, list(layer.parameters()))


@every_kind
@both_warps
@pytest.mark.parametrize("hold", HOLDS)
def test_states_lengths_resets_and_both_directions(hold, warp, options, device):
    layer = small(warp, hold=hold, bidirectional=True, device=device, **options)
    u, lengths = torch.randn(2, 70, 6, device=device), torch.tensor([70, 33], device=device)
    resets = torch.rand(2, 70, device=device) < 0.05
    cut = {"lengths": lengths, "resets": resets}
    ahead = loop_in_pieces(u, layer.A, layer.B, layer.C, layer.D, **cut)
    behind = loop_in_pieces(u, layer.A, layer.B, layer.C_reverse, **cut, backwards=True)
    y, states = layer(u, **cut)
    assert error(y, ahead[0] + behind[0]) < 2e-5
    assert error(states, torch.stack([ahead[1], behind[1]])) < 2e-5


@every_kind
@both_warps
def test_a_step_of_two_holds_a_sample_twice(warp, options):
    layer, u = small(warp, dt=[1e-3, 2e-3, 3e-3], **options), torch.randn(1, 20, 6)
    steps = torch.tensor([[2, 1, 0, 3] * 5])
    y = layer(u, steps=steps.float(), return_state=False)[0]
    held = layer(u.repeat_interleave(steps[0], 1))[0][:, steps[0].cumsum(0) - 1]
    taken = steps[0] > 0
    assert error(y[:, taken], held[:, taken]) < (2e-5 if layer.memory.is_exact else 1e-3)


def test_a_long_gap_turns_the_state_by_its_whole_angle():
    layer, (G, b) = small(dt=1e-3, carrier=0.4, dtype=torch.float64), hippo(3)
    X = 700.3 * (1e-3 * G + 0.8j * np.pi * np.eye(3))
    expected = np.linalg.solve(X, (expm(X) - np.eye(3)) @ b) * 0.7003
    state = layer.encode(
        torch.ones(1, 1, 6).double(), steps=torch.tensor([[700.3]], dtype=torch.float64)
    )
    assert error(state[0, 0], torch.tensor(np.r_[expected.real, expected.imag])) < 1e-9


@every_kind
@both_warps
@torch.no_grad()
def test_steps_streams_and_copies_agree(warp, options, tmp_path):
    layer, u = small(warp, size=6, hold="foh", **options), torch.randn(2, 40, 6)
    y, last = layer(u)
    assert error(layer.step(u[:, -1], layer.encode(u[:, :-1]))[1], last) < 2e-5
    assert error(lag.Stream(layer, batch=2)(u), y) < 2e-5
    other = small(warp, size=6, hold="foh", dt=0.5, carrier=[0.25] * 3, **options)
    lag.save_checkpoint(layer, tmp_path / "a.pt")
    lag.load_checkpoint(other, tmp_path / "a.pt")
    fixed = small(warp, size=6, hold="foh", dt=layer.dt, carrier=layer.carrier)
    fixed.load_state_dict(layer.frozen().state_dict())
    for same in (
        other,
        fixed,
        layer.frozen(),
        copy.deepcopy(layer),
        pickle.loads(pickle.dumps(layer)),
    ):
        assert error(same(u)[0], y) < 1e-6


@every_kind
@both_warps
@torch.no_grad()
def test_a_lower_rate_keeps_the_bands_that_it_holds_and_silences_the_rest(warp, options):
    layer = small(warp, dt=[0.004, 0.005, 0.006], bidirectional=True, **options)
    slower, u = layer.resampled(0.5), torch.randn(1, 300, 6)
    assert error(slower.dt, 2 * layer.dt) < 1e-6
    assert error(slower.carrier, (2 * layer.carrier).clamp(max=0.5)) < 1e-9
    assert torch.equal(slower(u)[0][..., 4:], (layer.D * u)[..., 4:])
    held = layer.encode(u.repeat_interleave(2, 1))
    assert error(slower.encode(u)[:, :, :4], held[:, :, :4]) < (
        2e-5 if layer.memory.is_exact else 0.01
    )
    assert torch.equal(slower.C[:4], layer.C[:4])


@pytest.mark.parametrize("options", LEARNING[:2], ids=str)
def test_an_edit_of_the_carrier_is_obeyed_or_refused(options, device):
    layer, u = small(device=device, **options), torch.randn(1, 30, 6, device=device)
    layer(u)
    for edit in (lambda: layer.carrier.data.mul_(0.5), lambda: setattr(layer, "carrier", 0.25)):
        edit()
        fresh = small(dt=layer.dt.detach(), carrier=layer.carrier)
        assert error(layer(u)[0], loop(u, fresh.A, fresh.B, layer.C, layer.D)[0]) < 2e-5
    assert layer.carrier.tolist() == [0.25] * 3
    with pytest.raises(ValueError, match="one for each of the 3 bands, got 2"):
        layer.carrier = [0.1, 0.2]
    layer.carrier.add_(1)
    with pytest.raises(RuntimeError, match=r"carrier must be from 0 to 0\.5 cycles a sample, got"):
        layer(u)


@every_kind
@pytest.mark.parametrize("size", [1, 3])
def test_casts_and_rounded_files_leave_the_bands_exact(size, options):
    layer = small(size=size, **options)
    dt, carrier = layer.dt.clone(), layer.carrier.clone()
    assert torch.equal(copy.deepcopy(layer).bfloat16().carrier, carrier)
    buffers = {name: own.bfloat16() for name, own in layer.named_buffers() if name != "signature"}
    layer.load_state_dict(layer.state_dict() | buffers)
    assert torch.equal(layer.dt, dt)
    assert torch.equal(layer.carrier, carrier)


@every_kind
def test_built_on_the_meta_device(options):
    layer = small(WARPS[1], device="meta", **options)
    assert layer(torch.ones(1, 5, 6, device="meta"))[1].shape == (1, 6, 6)
    layer.to_empty(device="cpu").reset_parameters()
    assert layer.carrier.tolist() == CARRIER


def test_learning_finds_a_tone_and_keeps_every_carrier_valid():
    layer = lag.LagSSMLayer(
        3, basis=bases.Legendre(1), dt=0.3, carrier=[0, 0.2, 0.5], learn_carrier=True
    )
    u = torch.sin(2 * torch.pi * torch.tensor([0.1, 0.26, 0.42]) * torch.arange(200.0)[:, None])
    optimizer = torch.optim.Adam([layer.carrier_shift], 0.05)
    layer.carrier_shift.detach().copy_(torch.tensor([0.1, 0, -0.1]))
    for _ in range(200):
        optimizer.zero_grad()
        (-layer.states(u).square().sum()).backward()
        optimizer.step()
    assert layer.carrier.tolist() == pytest.approx([0.1, 0.26, 0.42], abs=0.02)
    for shift in (-1e4, -3.0, 7.0, 1e4):
        layer.carrier_shift.detach().fill_(shift)
        assert 0 <= layer.carrier.min() <= layer.carrier.max() <= 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"carrier": 440}, r"carrier must be from 0 to 0\.5 cycles a sample, got 440\. Divide"),
        ({"carrier": [0.1, -0.1, 0]}, r"carrier must be from 0 to 0\.5 .* got -0\.1"),
        ({"carrier": np.nan}, "carrier must be from 0 .* got nan"),
        ({"carrier": []}, "carrier must have from 1 to channels = 6 values, got 0"),
        ({"carrier": [0.1, 0.2]}, "one for each of the 3 of dt, got 2"),
        ({"carrier": None, "learn_carrier": True}, "learn_carrier needs a carrier"),
        ({"size": 513}, "a carrier doubles the state.* at most 512 functions, got 513"),
    ],
)
def test_bad_carriers_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        small(**options)


def test_one_value_serves_all_and_none_is_no_carrier():
    assert small(carrier=0.2).carrier.tolist() == [0.2] * 3
    assert small(dt=0.1).dt.tolist() == [0.1] * 3
    assert small(dt=None).dt.tolist() == pytest.approx([np.pi / 6 / 3] * 3)
    assert small(carrier=None).carrier is None
    with pytest.raises(AttributeError, match="edit carrier_shift instead"):
        small(learn_carrier=True).carrier = 0.1
