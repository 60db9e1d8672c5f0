"""What lagssm 0.1.0 saved at commit 64fadbf opens whole, and gives the outputs it gave then."""

import copy

import numpy as np
import pytest
import torch
from oracle import ROOT, error

import lagssm_torch as lag
from lagssm_torch import bases, warps

FOLDER = ROOT / "tests/fixtures/0.1.0"
# With other timescales than the files have, since those are loaded.
MODELS = {
    "fixed": lambda: lag.LagSSMLayer(2, warps.Window(2.0), bases.Legendre(3), [1, 2], "foh"),
    "learned": lambda: lag.LagSSMLayer(2, basis=bases.Legendre(3), learn_dt=True),
    "time-varying": lambda: lag.TimeVaryingLayer(2, basis=bases.Legendre(3)),
    "block": lambda: lag.LagSSMBlock(2, basis=bases.Legendre(3)),
}


def from_file(name, kind):
    path, model = FOLDER / f"{name}.{kind}.pt", MODELS[name]()
    if kind == "module":
        return torch.load(path, weights_only=False)
    if kind == "state_dict":
        model.load_state_dict(torch.load(path))
    else:
        lag.load_checkpoint(model, path)
    return model


def assert_as_released(name, model):
    saved = lag.read_extras(FOLDER / f"{name}.checkpoint.pt")
    y, state = model(saved["u"])
    assert error(y, saved["y"]) < 1e-6
    assert error(state, saved["state"]) < 1e-6
    assert error(model.step(saved["u"][:, 0])[0], saved["y"][:, 0]) < 1e-6
    if "steps" in saved:
        assert error(model(saved["u"], steps=saved["steps"])[0], saved["y_with_steps"]) < 1e-6


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", ["checkpoint", "state_dict", "module"])
def test_a_released_file_opens_whole(name, kind):
    model = from_file(name, kind)
    assert_as_released(name, model)
    saved, own = torch.load(FOLDER / f"{name}.state_dict.pt"), model.state_dict()
    assert list(own) == list(saved)
    assert all(torch.equal(own[key], saved[key]) for key in saved)


@pytest.mark.parametrize("name", MODELS)
def test_a_file_that_averaging_garbled_opens(name):
    assert_as_released(name, from_file(name, "averaged"))


@pytest.mark.parametrize("wrap", [lambda m: m, lambda m: torch.nn.DataParallel(torch.compile(m))])
def test_a_file_of_a_wrapped_model_opens_with_or_without_the_wrappers(wrap):
    model = MODELS["block"]()
    lag.load_checkpoint(wrap(model), FOLDER / "block.wrapped.pt")
    assert_as_released("block", model)


@pytest.mark.parametrize("name", MODELS)
def test_a_pickled_module_can_do_what_a_new_one_can(name, tmp_path):
    model = from_file(name, "module")
    for module in model.modules():
        module._buffers.update({k: v.float() for k, v in module._buffers.items()})
    lag.save_checkpoint(copy.deepcopy(model), tmp_path / "model.pt")
    fresh = MODELS[name]()
    lag.load_checkpoint(fresh, tmp_path / "model.pt")
    assert_as_released(name, fresh)


def test_the_first_effect_example_loads_and_sounds_as_it_did():
    path, sounds = FOLDER / "effect.checkpoint.pt", np.load(FOLDER / "effect.npz")
    channels, size = torch.load(path)["model.blocks.0.layer.C"].shape
    groups = len(torch.load(path)["model.blocks.0.layer.dt"])
    model = torch.nn.Module()
    model.encoder, model.head = torch.nn.Linear(1, channels), torch.nn.Linear(channels, 1)
    model.blocks = torch.nn.ModuleList(
        lag.LagSSMBlock(channels, basis=bases.Legendre(size), dt=[1] * groups)
        for _ in range(lag.read_extras(path)["depth"])
    )
    lag.load_checkpoint(model, path)
    dry = torch.from_numpy(sounds["dry"]).float().T[..., None]
    hidden = model.encoder(dry.abs().sqrt())
    for block in model.blocks:
        hidden, _ = block(hidden)
    assert error((dry * model.head(hidden).sigmoid())[..., 0].T, sounds["wet"]) < 2e-5
