"""The layer as a torch module: its life cycle, its dtypes and its cache."""

import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import safetensors.torch
import torch
from oracle import error, loop

import lagssm_torch as lag
from lagssm_torch import bases, warps


def test_defaults():
    layer = lag.LagSSMLayer(128)
    assert layer.A.shape == (16, 64, 64)
    assert layer.B.shape == (16, 64)
    assert {name: p.shape for name, p in layer.named_parameters()} == {"C": (128, 64), "D": (128,)}
    assert error(layer.dt, torch.logspace(-3, -1, 16, dtype=torch.float64)) < 1e-14
    assert len(lag.LagSSMLayer(3).dt) == 3
    assert "Exponential(rate=1) + Legendre(64)" in repr(layer)


@pytest.mark.parametrize("hold", ["zoh", "foh", "dirac"])
def test_fresh_outputs_are_of_order_one(hold):
    y, _ = lag.LagSSMLayer(64, hold=hold)(torch.ones(1, 5000, 64))
    assert 0.3 < y[0, -1].std() < 5


def through_torch_save(layer, fresh):
    file = io.BytesIO()
    torch.save(layer.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return fresh


def through_safetensors(layer, fresh):
    fresh.load_state_dict(safetensors.torch.load(safetensors.torch.save(layer.state_dict())))
    return fresh


@pytest.mark.parametrize("learn_dt", [False, True])
@pytest.mark.parametrize(
    "trip",
    [
        lambda layer, _: copy.deepcopy(layer),
        lambda layer, _: pickle.loads(pickle.dumps(layer)),
        through_torch_save,
        through_safetensors,
    ],
)
def test_round_trips(trip, learn_dt):
    layer, u = lag.LagSSMLayer(4, dt=0.2, learn_dt=learn_dt), torch.randn(2, 50, 4)
    fresh = lag.LagSSMLayer(4, dt=0.01, learn_dt=learn_dt)
    fresh(torch.randn(1, 50, 4))
    fresh(torch.randn(3, 700, 4))
    assert torch.equal(trip(layer, fresh)(u)[0], layer(u)[0])


@pytest.mark.parametrize(
    "other", [dict(warp=warps.Window(2.0)), dict(basis=bases.Laguerre(64)), dict(hold="dirac")]
)
def test_another_memory_is_refused_with_both_named(other):
    layer = lag.LagSSMLayer(2)
    before = copy.deepcopy(layer.state_dict())
    saved = lag.LagSSMLayer(2, **other)
    with pytest.raises(RuntimeError, match="another memory") as caught:
        layer.load_state_dict(saved.state_dict())
    assert f"{saved.memory}, hold={saved.hold}" in str(caught.value)
    assert "Exponential(rate=1) + Legendre(64), hold=zoh" in str(caught.value)
    assert all(torch.equal(before[name], value) for name, value in layer.state_dict().items())


@pytest.mark.parametrize("options", [{}, dict(learn_dt=True), dict(hold="dirac")])
@pytest.mark.parametrize("by_context", [False, True])
def test_construction_on_the_meta_device(options, by_context):
    with torch.device("meta" if by_context else "cpu"):
        layer = lag.LagSSMLayer(4, device=None if by_context else "meta", **options)
    assert all(tensor.is_meta for tensor in layer.state_dict().values())
    assert layer(torch.empty(2, 9, 4, device="meta"))[1].shape == (2, 4, 64)
    layer.to_empty(device="cpu")
    torch.manual_seed(1)
    layer.reset_parameters()
    torch.manual_seed(1)
    for name, value in lag.LagSSMLayer(4, **options).state_dict().items():
        assert torch.equal(layer.state_dict()[name], value)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("autocast", [False, True])
def test_half_precision_rounds_only_inputs_and_outputs(dtype, autocast, device):
    layer = lag.LagSSMLayer(3, dt=1e-4, device=device)
    exact_A = layer.A.clone()
    layer = layer if autocast else layer.to(dtype)
    assert torch.equal(layer.A, exact_A)
    u = torch.randn(1, 600, 3, device=device).to(dtype).requires_grad_()
    with torch.autocast(device, dtype, enabled=autocast):
        first, state = layer(u[:, :300])
        one, state = layer.step(u[:, 300], state)
        rest, state = layer(u[:, 301:], state)
    y = torch.cat([first, one[:, None], rest], 1)
    expected, last, _ = loop(u, layer.A, layer.B, layer.C, layer.D)
    assert (y.dtype, state.dtype) == (dtype, torch.float32)
    assert error(state, last) < 2e-5
    assert error(y, expected) < torch.finfo(dtype).eps
    leaves = [u, layer.C, layer.D]
    for ours, theirs in zip(
        *(torch.autograd.grad(x.sum(), leaves) for x in (y, expected)), strict=True
    ):
        assert error(ours, theirs) < 2 * torch.finfo(dtype).eps


def test_a_block_trains_under_autocast(device):
    block, x = lag.LagSSMBlock(8, device=device), torch.randn(2, 40, 8, device=device)
    with torch.autocast(device, torch.bfloat16):
        y, _ = block(x)
    y.sum().backward()
    assert error(y, block(x)[0]) < 0.02
    assert all(parameter.grad.isfinite().all() for parameter in block.parameters())


def test_casts_lose_nothing_of_the_buffers():
    layer = lag.LagSSMBlock(2).layer
    before = copy.deepcopy(dict(layer.named_buffers()))
    layer.float().half().type(torch.bfloat16).double()
    assert layer.C.dtype == torch.float64
    assert all(torch.equal(buffer, before[name]) for name, buffer in layer.named_buffers())
    assert lag.LagSSMLayer(2, learn_dt=True).half().log_dt.dtype == torch.float32


@pytest.mark.parametrize(
    "edit",
    [
        lambda layer: layer.A.mul_(0.5),
        lambda layer: layer.A.data[1, 0, 7].add_(0.1),
        lambda layer: layer.A.numpy().__setitem__((1, 7, 7), 0.1),
        lambda layer: layer.B.data.neg_(),
        lambda layer: layer.C.data.neg_(),
    ],
)
def test_cached_tables_follow_any_edit(edit):
    layer, u = lag.LagSSMLayer(2, basis=bases.Legendre(8)), torch.randn(1, 80, 2)
    before = layer(u)[0]
    edit(layer)
    after = layer(u)[0]
    assert not torch.equal(after, before)
    assert error(after, loop(u, layer.A, layer.B, layer.C, layer.D)[0]) < 2e-5


def test_threads_can_share_layers():
    layers = [lag.LagSSMLayer(4, dt=dt) for dt in (0.01, 0.1)]
    jobs = [(layers[i % 2], torch.randn(2, 20 + 37 * i, 4)) for i in range(24)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda job: job[0](job[1])[0], jobs))
    for (layer, u), y in zip(jobs, results, strict=True):
        assert error(y, copy.deepcopy(layer)(u)[0]) < 1e-6


def test_inference_mode():
    with torch.inference_mode():
        layer, u = lag.LagSSMLayer(2), torch.randn(1, 30, 2)
        assert error(layer(u)[0], loop(u, layer.A, layer.B, layer.C, layer.D)[0]) < 2e-5
