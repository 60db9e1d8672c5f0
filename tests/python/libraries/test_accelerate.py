import copy

import pytest
import torch
from accelerate import Accelerator, cpu_offload, init_empty_weights, load_checkpoint_and_dispatch
from accelerate.state import AcceleratorState
from oracle import error
from safetensors.torch import save_file

import lagssm_torch as lag

METHODS = {
    "forward": lambda layer, u: layer(u)[0],
    "step": lambda layer, u: layer.step(u[:, -1], layer.encode(u[:, :-1]))[0],
    "states": lambda layer, u: layer.states(u[:, :300]),
    "encode": lambda layer, u: layer.encode(u),
}


def dispatched(saved, make, folder, **options):
    save_file(saved.state_dict(), folder / "model.safetensors")
    with init_empty_weights():
        empty = make()
    options = {"device_map": {"": "cpu"}, **options}
    return load_checkpoint_and_dispatch(empty, str(folder / "model.safetensors"), **options)


@pytest.mark.filterwarnings("error:.*lagssm")
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
@pytest.mark.parametrize("method", METHODS)
def test_loading_in_a_dtype_equals_casting(method, dtype, slow_signal, tmp_path):
    slow, u = lag.LagSSMLayer(4, dt=1e-4), slow_signal.to(dtype)
    loaded = dispatched(slow, lambda: lag.LagSSMLayer(4, dt=1e-4), tmp_path, dtype=dtype)
    assert torch.equal(METHODS[method](loaded, u), METHODS[method](slow.to(dtype), u))


def test_timescales_that_the_cast_lost_are_refused(tmp_path):
    saved, u = lag.LagSSMLayer(4, dt=3e-4), torch.ones(1, 9, 4)
    loaded = dispatched(saved, lambda: lag.LagSSMLayer(4, dt=1e-4), tmp_path, dtype=torch.bfloat16)
    with pytest.raises(RuntimeError, match="Construct the layer with the dt"):
        loaded(u.bfloat16())
    loaded = dispatched(saved, lambda: lag.LagSSMLayer(4, dt=1e-4), tmp_path)
    assert torch.equal(loaded(u)[0], saved(u)[0])


def test_another_memory_is_refused(tmp_path):
    saved = lag.LagSSMLayer(4, lag.warps.Exponential(2.0))
    with pytest.raises(RuntimeError, match="another memory"):
        dispatched(saved, lambda: lag.LagSSMLayer(4), tmp_path)(torch.ones(1, 9, 4))


def test_learned_timescales_that_were_rounded_are_refused(tmp_path):
    def make():
        return lag.LagSSMLayer(4, learn_dt=True)

    loaded = dispatched(make(), make, tmp_path, dtype=torch.bfloat16)
    assert [hasattr(p, "_no_weight_decay") for p in loaded.parameters()] == [False, False, True]
    with pytest.raises(RuntimeError, match="log_dt was rounded"):
        loaded(torch.ones(1, 9, 4).bfloat16())


@pytest.mark.parametrize("offload_buffers", [False, True])
@pytest.mark.parametrize("learn_dt", [False, True])
def test_an_offloaded_block_runs_every_method(learn_dt, offload_buffers, tmp_path):
    block, x = lag.LagSSMBlock(4, learn_dt=learn_dt), torch.randn(2, 40, 4)
    offloaded = cpu_offload(copy.deepcopy(block), "cpu", offload_buffers=offload_buffers)
    assert torch.equal(offloaded.step(x[:, 0])[0], block.step(x[:, 0])[0])
    for method in METHODS.values():
        assert error(method(offloaded.layer, x), method(block.layer, x)) < 1e-5
    lag.save_checkpoint(block, tmp_path / "model.pt")
    with pytest.raises(lag.CheckpointError, match="is offloaded"):
        lag.load_checkpoint(offloaded, tmp_path / "model.pt")


def test_a_block_offloaded_to_disk_in_bfloat16(slow_signal, tmp_path):
    block, x = lag.LagSSMBlock(4, dt=1e-4), slow_signal.bfloat16()
    places = {"layer": "disk", "norm": "cpu", "mix": "cpu"}
    options = dict(offload_folder=tmp_path, offload_buffers=True, dtype=torch.bfloat16)
    loaded = dispatched(
        block, lambda: lag.LagSSMBlock(4, dt=1e-4), tmp_path, device_map=places, **options
    )
    for _ in range(2):
        assert torch.equal(loaded(x)[0], block.bfloat16()(x)[0])


def test_mixed_precision_training_resumes(tmp_path):
    def prepared():
        AcceleratorState._reset_state(reset_partial_state=True)
        accelerator, block = Accelerator(mixed_precision="bf16", cpu=True), lag.LagSSMBlock(4)
        return accelerator, *accelerator.prepare(block, torch.optim.Adam(block.parameters(), 0.02))

    (accelerator, block, optimizer), x, losses = prepared(), torch.randn(4, 50, 4), []
    for _ in range(50):
        optimizer.zero_grad()
        losses.append((block(x)[0] - x.roll(1, 1)).square().mean())
        accelerator.backward(losses[-1])
        optimizer.step()
    assert losses[-1] < 0.8 * losses[0]
    accelerator.save_state(tmp_path)
    accelerator, resumed, _ = prepared()
    accelerator.load_state(tmp_path)
    assert torch.equal(resumed(x)[0], block(x)[0])
    AcceleratorState._reset_state(reset_partial_state=True)
