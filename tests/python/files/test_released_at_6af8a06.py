"""What commit 6af8a06 saved opens whole."""

import copy

import pytest
import torch
from oracle import ROOT, error

import lagssm_torch as lag
from lagssm_torch import bases, warps

FOLDER = ROOT / "tests/fixtures/6af8a06"
# With other timescales than the files have, since those are loaded.
SMALL = dict(basis=bases.Legendre(3), dt=[1, 2])
MODELS = {
    "fixed": lambda: lag.LagSSMLayer(4, warps.Window(2.0), bases.Legendre(3), [1, 2], "foh"),
    "learned": lambda: lag.LagSSMLayer(4, **SMALL, learn_dt=True),
    "time-varying": lambda: lag.TimeVaryingLayer(4, basis=bases.Legendre(3)),
    "block": lambda: lag.LagSSMBlock(4, **SMALL),
    "stack": lambda: lag.LagSSMStack(4, 2, **SMALL, learn_dt=True, bidirectional=True),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", ["checkpoint", "state_dict", "module"])
def test_a_saved_model_opens_whole(name, kind):
    path, model = FOLDER / f"{name}.{kind}.pt", MODELS[name]()
    if kind == "module":
        model = torch.load(path, weights_only=False)
    elif kind == "state_dict":
        model.load_state_dict(torch.load(path))
    else:
        lag.load_checkpoint(model, path)
    saved = lag.read_extras(FOLDER / f"{name}.checkpoint.pt")
    torch.compiler.reset()
    for each in (model, copy.deepcopy(model), torch.compile(model, backend="eager")):
        assert max(map(error, each(saved["u"]), (saved["y"], saved["state"]))) < 1e-6
    tensors, own = torch.load(FOLDER / f"{name}.state_dict.pt"), model.state_dict()
    assert list(own) == list(tensors)
    assert all(torch.equal(own[key], tensors[key]) for key in tensors)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch 2.13 wrote them")
@pytest.mark.parametrize("name", ["default", "strict"])
def test_an_exported_program_runs_and_trains(name):
    inputs, expected, gradients = torch.load(FOLDER / "programs.pt")
    module = torch.export.load(FOLDER / f"{name}.pt2").module()
    results = module(*inputs)
    assert max(error(*pair) for pair in zip(results, expected, strict=True)) < 2e-6
    sum(result.sin().sum() for result in results).backward()
    assert max(error(module.get_parameter(key).grad, gradients[key]) for key in gradients) < 2e-5


@pytest.mark.parametrize(("name", "count"), [("german", 0), ("german.many", 1001)])
def test_a_file_that_cpp_wrote_in_a_german_locale_opens(name, count):
    layer = lag.TimeVaryingLayer(1, basis=bases.Legendre(1024), dt=0.5)
    extras = lag.load_checkpoint(layer, FOLDER / f"{name}.checkpoint.pt")
    assert torch.equal(layer.C[0], torch.arange(1024.0))
    assert {key: value.item() for key, value in extras.items()} == {str(i): i for i in range(count)}
    with pytest.raises(lag.CheckpointError, match="another memory"):
        other = lag.TimeVaryingLayer(1, basis=bases.Legendre(1024), dt=5)
        lag.load_checkpoint(other, FOLDER / f"{name}.checkpoint.pt")
