"""What lagssm 0.1.0 saved opens whole, and gives the outputs that it gave then."""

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
