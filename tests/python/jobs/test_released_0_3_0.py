"""What lagssm 0.3.0 saved opens whole."""

import json
import pickle
import shutil

import numpy as np
import pytest
import torch
from oracle import ROOT, error

import lagssm_torch as lag
from lagssm_torch import jobs
from lagssm_torch.capture.playing import Player

FOLDER = ROOT / "tests/fixtures/0.3.0"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())


def test_an_adaptive_model():
    models = [lag.LagSSMModel(4, 1, 2, 2, dt=[1, 2], learn_dt=True, adaptive=True)]
    saved = lag.load_checkpoint(models[0], FOLDER / "adaptive.checkpoint.pt")
    models.append(torch.load(FOLDER / "adaptive.module.pt", weights_only=False))
    models.append(torch.export.load(FOLDER / "adaptive.pt2").module())
    for model in models:
        assert max(map(error, model(saved["u"]), (saved["y"], saved["state"]))) < 2e-6


def test_a_pickled_estimator():
    model, X, probabilities = pickle.loads((FOLDER / "estimator.pickle").read_bytes())
    assert model.predict_proba(X) == pytest.approx(probabilities, abs=1e-3)


@pytest.mark.parametrize("name", ANSWERS)
def test_a_run_gives_the_same_answers(name):
    data, wanted = ANSWERS[name]
    found = jobs.predict(FOLDER / f"run-{name}.checkpoint.pt", FOLDER / data)[-12:]
    assert [each.probability or float(each.label) for each in found] == pytest.approx(
        wanted, abs=1e-3
    )


def test_a_run_resumes(tmp_path):
    shutil.copy(FOLDER / "run-recordings.checkpoint.pt", tmp_path / "checkpoint.pt")
    jobs.train(FOLDER / "rows.csv", resume=True, out=tmp_path)
    assert len(lag.read_extras(tmp_path / "checkpoint.pt")["losses"]) == 20


def test_a_capture_and_its_file(tmp_path):
    jobs.export(FOLDER / "run-amp.checkpoint.pt", tmp_path / "amp.lagssm")
    old, new = Player(FOLDER / "amp.lagssm"), Player(tmp_path / "amp.lagssm")
    assert old.about == new.about and old.about.knobs == [("gain", 1, 3, 2)]
    sound = np.sin(np.arange(99.0))[:, None] / 9
    np.testing.assert_allclose(old.play(sound, [2]), new.play(sound, [2]), atol=1e-6)
