"""learn_dt and learn_carrier for every memory, against fixed layers and finite differences."""

import gc

import pytest
import torch
from oracle import error, loop, run
from torch.func import functional_call

import lagssm_torch as lag
from lagssm_torch import bases, warps


class Ramp(lag.Warp):
    def position(self, ages):
        return (1 - ages).clamp(min=0) ** 2

    def measure(self, ages):
        return 2 * (1 - ages).clamp(min=0)


MEMORIES = [
    (warps.Window(), bases.Legendre(16)),
    (warps.Window(2.0), bases.Fourier(5)),
    (warps.PowerLaw(2.0), bases.Legendre(4)),
    (warps.PiecewiseLinear(), bases.FrequencyPreserving(1, 1)),
    (Ramp(), bases.Legendre(3)),
    (warps.Exponential(), bases.Laguerre(3)),
]
DT, CARRIER = [1e-3, 0.03, 0.7], [0.02, 0.2, 0.45]
ON_CARRIERS = {"carrier": CARRIER, "learn_carrier": True}


def window(**options):
    return lag.LagSSMLayer(3, warps.Window(), bases.Legendre(4), DT, learn_dt=True, **options)


@pytest.mark.parametrize("hold", ["zoh", "foh", "dirac"])
@pytest.mark.parametrize("carrier", [None, CARRIER], ids=["plain", "on carriers"])
@pytest.mark.parametrize("memory", MEMORIES, ids=lambda memory: str(lag.Memory(*memory)))
def test_outputs_and_gradients_are_those_of_fixed_layers(memory, carrier, hold, device):
    options = {"hold": hold, "dtype": torch.float64}
    learning = {"learn_dt": True, "learn_carrier": carrier is not None, "device": device}
    layer = lag.LagSSMLayer(3, *memory, DT, carrier=carrier, **learning, **options)
    u, seed = torch.randn(2, 2, 60, 3, dtype=torch.float64)

    def by_fixed_layer(log_change=0.0, shift=0.0):
        dt = (
            torch.tensor(DT, dtype=torch.float64)
            * torch.tensor(log_change, dtype=torch.float64).exp()
        )
        moved = carrier and torch.tensor(carrier, dtype=torch.float64) + dt * shift / (2 * torch.pi)
        fixed = lag.LagSSMLayer(3, *memory, dt, carrier=moved, **options)
        return loop(u, fixed.A, fixed.B, layer.C.detach(), layer.D.detach())[0]

    y = layer(u.to(device))[0].cpu()
    assert error(y, by_fixed_layer()) < 1e-10
    (y * seed).sum().backward()
    for parameter, name in zip(list(layer.parameters())[2:], ("log_change", "shift"), strict=False):
        a, b, c, d = (
            (by_fixed_layer(**{name: k * 1e-3}) * seed).sum((0, 1)) for k in (-2, -1, 1, 2)
        )
        assert error(parameter.grad, (a - 8 * b + 8 * c - d) / 12e-3) < 1e-5


@pytest.mark.parametrize("size", [4, 16])
def test_float32_gradients_are_those_of_float64(size):
    layer = lag.LagSSMLayer(16, warps.Window(), bases.Legendre(size), learn_dt=True)
    precise = lag.resampled(layer, 1).double()
    u, seed = torch.randn(2, 4, 1500, 16)
    for options in ({}, {"return_state": False}):
        grads = [
            torch.autograd.grad(each(u.to(each.C), **options)[0], each.log_dt, seed.to(each.C))[0]
            for each in (layer, precise)
        ]
        assert error(*grads) < 1e-4


@pytest.mark.parametrize("warp", [warps.Window(), warps.Exponential()], ids=str)
def test_second_derivatives_forward_mode_and_vmap(warp):
    layer = lag.LagSSMLayer(3, warp, bases.Legendre(2), DT, learn_dt=True, **ON_CARRIERS).double()
    u = torch.randn(1, 12, 3, dtype=torch.float64)

    def outputs(log_dt, shift):
        return functional_call(layer, {"log_dt": log_dt, "carrier_shift": shift}, u)[0]

    inputs = layer.log_dt.detach().requires_grad_(), torch.ones(3).double().requires_grad_()
    assert torch.autograd.gradcheck(outputs, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(outputs, inputs, eps=1e-3, atol=1e-3)

    def of_many(log_dts):
        return torch.vmap(outputs, (0, None))(log_dts, inputs[1]).sum()

    expected = torch.autograd.grad(outputs(*inputs).sum(), inputs[0])[0]
    assert error(torch.func.grad(of_many)(inputs[0].detach().repeat(2, 1))[1], expected) < 1e-9


@pytest.mark.parametrize(
    "warp", [warps.Window(), warps.Exponential(), Ramp()], ids=["window", "legs", "own"]
)
def test_compiled_layers_learn_the_same(warp):
    torch.compiler.reset()
    layer = lag.LagSSMLayer(3, warp, bases.Legendre(2), DT, learn_dt=True, **ON_CARRIERS)
    compiled, u = torch.compile(layer, fullgraph=True, backend="aot_eager"), torch.randn(2, 20, 3)
    for _ in range(2):
        grads = [
            torch.autograd.grad(each(u)[0].sum(), list(layer.parameters()))
            for each in (compiled, layer)
        ]
        assert max(map(error, *grads)) < 1e-5
        layer.log_dt.detach().sub_(0.5)


def test_an_exported_window_runs_in_another_process_and_ones_own_warp_says_why_not(tmp_path):
    layer, u = window(**ON_CARRIERS), torch.randn(1, 9, 3)
    torch.export.save(torch.export.export(layer, (u,)), tmp_path / "a.pt2")
    torch.save((u, layer(u)[0]), tmp_path / "a.pt")
    script = (
        "import torch, lagssm_torch; u, y = torch.load('a.pt');"
        "print(torch.equal(torch.export.load('a.pt2').module()(u)[0], y))"
    )
    assert run("-c", script, cwd=tmp_path).stdout == "True\n"
    torch.export.save(
        torch.export.export(lag.LagSSMLayer(3, Ramp(), bases.Legendre(2), learn_dt=True), (u,)),
        tmp_path / "a.pt2",
    )
    assert "Export lag.frozen(model)" in run("-c", script, cwd=tmp_path, check=False).stderr


@torch.no_grad()
def test_calls_without_gradients_follow_edits_and_tell_memories_apart():
    # With one state, both have the generator -1.
    options = {"basis": bases.Legendre(1), "dt": 0.5, "carrier": 0.0, "learn_dt": True}
    layers = [lag.LagSSMLayer(1, warp, **options) for warp in (warps.Window(), warps.Exponential())]
    assert [layer.A[0, 0, 0].item() for layer in layers] == pytest.approx([0.5, 0.6065307])
    layers[0].A.zero_()
    assert layers[0].A[0, 0, 0].item() == pytest.approx(0.5)
    layers[0].log_dt.data.fill_(-2)
    del layers[1]
    gc.collect()
    assert layers[0].A[0, 0, 0].item() == pytest.approx(1 - 0.1353353)


def test_an_edited_generator_is_refused_where_it_would_be_ignored():
    layer = window()
    layer.generator.mul_(2)
    with pytest.raises(
        RuntimeError, match=r"learning works from .* generator or impulse was edited"
    ):
        layer(torch.ones(1, 4, 3))


def test_a_window_learns_a_delay():
    layer = lag.LagSSMLayer(1, warps.Window(), bases.Legendre(8), 1 / 30, learn_dt=True)
    layer.C.detach().copy_(layer.memory.functions([1 - 1e-9]).T)  # the oldest end of the window
    layer.D.detach().zero_()
    times = torch.arange(600.0)[:, None]
    u, delayed = (sum(torch.sin(w * t) for w in (0.02, 0.05, 0.09)) for t in (times, times - 40))
    optimizer = torch.optim.Adam([layer.log_dt], 0.01)
    for _ in range(150):
        optimizer.zero_grad()
        (layer(u)[0] - delayed)[200:].square().mean().backward()
        optimizer.step()
    assert 1 / layer.dt.item() == pytest.approx(40, abs=1)
