"""What lagssm 0.2.0 saved opens whole, and each of its public operators keeps its arguments."""

import pytest
import torch
from oracle import ROOT, error

import lagssm_torch as lag

FOLDER = ROOT / "tests/fixtures/0.2.0"
# With other timescales and carriers than the files have, since those are loaded.
SMALL = dict(basis=lag.bases.Legendre(2), dt=[1, 2], carrier=[0.2, 0.3])
LEARNED = dict(learn_dt=True, learn_carrier=True)
MODELS = {
    "carriers": lambda: lag.LagSSMLayer(4, **SMALL, hold="foh"),
    "learned-window": lambda: lag.LagSSMLayer(4, lag.warps.Window(), **SMALL, **LEARNED),
    "model": lambda: lag.LagSSMModel(4, 1, 2, 2, **SMALL, **LEARNED, kind="tanh"),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_model_opens_whole(name):
    models = [MODELS[name](), torch.load(FOLDER / f"{name}.module.pt", weights_only=False)]
    saved = lag.load_checkpoint(models[0], FOLDER / f"{name}.checkpoint.pt")
    if torch.__version__ >= "2.13":  # which wrote it
        models.append(torch.export.load(FOLDER / f"{name}.pt2").module())
    for model in models:
        assert max(map(error, model(saved["u"]), (saved["y"], saved["state"]))) < 2e-6


@pytest.mark.parametrize("text", (FOLDER / "schemas.txt").read_text().splitlines())
def test_a_public_operator_takes_what_it_took(text):
    old = torch._C.parse_schema(text)
    now = getattr(torch.ops.lagssm, old.name.removeprefix("lagssm::")).default._schema
    assert now.is_backward_compatible_with(old)


def test_modules_that_were_pickled_with_rounded_tensors_run_as_they_did():
    path = ROOT / "tests/fixtures/b68b7ad/rounded.modules.pt"
    for layer, u, y in torch.load(path, weights_only=False):
        assert error(layer(u)[0], y) < 2e-6
