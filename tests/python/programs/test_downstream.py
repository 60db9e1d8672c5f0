"""The study of benchmarks/downstream.py: that it is fair, resumes, and is what the docs report."""

import json
from collections import Counter
from dataclasses import replace

import downstream
import numpy as np
import peers
import pytest
import soundfile
import torch
from classifier.data import DataError, Examples
from oracle import ROOT, error
from scipy.signal import lfilter
from study import baselines, plan, records, tables, tasks, training
from study.layers import LAYERS, at_half_rate
from study.trial import Outcome, Settings, Trial

WHOLE = plan.Plan(tuple(plan.RECIPES))
RESULTS = ROOT / "benchmarks/results"


@pytest.fixture
def toy():
    examples = Examples(torch.randn(24, 20, 1), torch.arange(24) % 3, torch.randint(5, 21, (24,)))
    return tasks.Task(examples, examples, examples, batch_size=4)


def test_models_differ_in_the_sequence_layer_alone(toy):
    def outside_layers(model):
        return torch.cat([p.flatten() for n, p in model.named_parameters() if ".layer." not in n])

    models = [training.build_model(toy, layer, Settings(pool=2), 0) for layer in LAYERS.values()]
    counts = [sum(p.numel() for p in model.parameters()) for model in models]
    assert max(counts) < 1.03 * min(counts)
    rows, lengths = toy.test.sequences, toy.test.lengths
    shortest = lengths.argmin()
    for model in models:
        assert torch.equal(outside_layers(model), outside_layers(models[0]))
        alone = model(rows[None, shortest, : lengths[shortest]])[0]
        assert error(model(rows, lengths)[shortest], alone) < 1e-4


@pytest.mark.parametrize("kind", [peers.S4D, peers.FactoredS4D])
@torch.no_grad()
def test_s4d_is_its_recurrence(kind):
    layer, u = kind(1, 8), torch.randn(1, 37, 1)
    signal, dt = u.flatten().double().numpy(), layer.log_dt.exp().item()
    expected = layer.D.item() * signal
    for n, weight in enumerate(torch.view_as_complex(layer.C)[0].tolist()):
        pole = -0.5 + 1j * np.pi * n
        decay = np.exp(dt * pole)
        expected += 2 * lfilter([weight * (decay - 1) / pole], [1, -decay], signal).real
    assert error(layer(u).flatten(), torch.from_numpy(expected)) < 1e-4


@pytest.mark.parametrize("name", ["lag-legs", "s4d"])
def test_half_rate_layers_match_on_held_samples(name):
    layer, u = LAYERS[name](16, Settings()), torch.randn(1, 25, 16)
    assert error(at_half_rate(layer)(u)[0], layer(u.repeat_interleave(2, 1))[0][:, 1::2]) < 1e-4


def test_s4d_dynamics_have_their_own_rate_and_no_decay(toy):
    model = training.build_model(toy, LAYERS["s4d"], Settings(), 0)
    groups = training.TrialRun(model, toy, Trial("tune", "toy", "s4d")).optimizer.param_groups
    assert sum(len(group["params"]) for group in groups) == len(list(model.parameters()))
    assert len(groups[-1]["params"]) == 3 * training.DEPTH
    assert (groups[-1]["weight_decay"], groups[-1]["max_lr"]) == (0, pytest.approx(1e-3))


def test_a_trial_cut_short_ends_as_an_unbroken_one(toy, tmp_path, monkeypatch):
    trial = Trial("compare", "toy", "s4d", epochs=1.5)
    whole = training.train(trial, toy, tmp_path / "whole.pt")
    step, taken = training.TrialRun._step, []

    def step_until_stopped(run, rows):
        taken.append(rows)
        if len(taken) == 5:
            raise KeyboardInterrupt
        return step(run, rows)

    monkeypatch.setattr(training, "SECONDS_BETWEEN_CHECKPOINTS", 0)
    monkeypatch.setattr(training.TrialRun, "_step", step_until_stopped)
    with pytest.raises(KeyboardInterrupt):
        training.train(trial, toy, tmp_path / "cut.pt")
    resumed = training.train(trial, toy, tmp_path / "cut.pt")
    assert replace(resumed, seconds=0) == replace(whole, seconds=0)
    assert (whole.steps, len(taken)) == (9, 10)
    assert sorted(torch.cat(taken[:4] + taken[5:7]).tolist()) == list(range(24))


def test_tuning_needs_no_test_set(toy, tmp_path):
    trial = Trial("tune", "toy", "lag-legs", epochs=0.1)
    assert training.train(trial, replace(toy, test=None), tmp_path / "none.pt").test_scores == {}


def test_the_plan_chooses_by_validation_with_equal_effort():
    def pretend(trial):
        loss = -trial.settings.rate + trial.settings.dt_max - (trial.model == "lag-power-law")
        return Outcome(1.0, 1, 1, loss, loss, {"": loss} if trial.is_tested else {})

    done = {}
    while waiting := [trial for trial in WHOLE.trials(done) if trial not in done]:
        done |= {trial: pretend(trial) for trial in waiting}
    longer = [
        trial
        for trial in done
        if (trial.stage, trial.task, trial.epochs) == ("tune", "fashion-mnist", 1)
    ]
    assert Counter(trial.model for trial in longer) == {"lag-power-law": 2, "s4d": 2}
    short = [trial for trial in done if trial.model in LAYERS and trial not in longer]
    for stage, runs in (("tune", 4), ("compare", 3)):
        networks = [trial for trial in short if trial.stage == stage]
        assert list(Counter((t.task, t.model) for t in networks).values()) == [runs] * 24
        assert len({(trial.task, trial.epochs) for trial in networks}) == 3
    full = [trial for trial in done if trial.stage == "full"]
    assert Counter(trial.model for trial in full) == {"lag-power-law": 3, "s4d": 3}
    assert {(trial.settings.rate, trial.settings.dt_max) for trial in full} == {(3e-2, 5e-2)}
    tested = Counter((r["task"], r["model"], r["seed"]) for r in records.scores(done))
    assert set(tested.values()) == {1}


def test_forecast_targets_stay_in_their_part():
    weeks = torch.arange(700.0)
    task = tasks.forecasting(weeks**2, 400, 550)
    parts = {(208, 399): task.training, (400, 549): task.validation, (550, 699): task.test}
    for (first, last), part in parts.items():
        starts = (part.labels[:, 0] + 1) / 2  # t^2 - (t - 1)^2 = 2t - 1
        assert (starts[0], starts[-1] + 51) == (first, last)
        assert (part.sequences[:, -1] == 0).all()


def test_baselines_on_a_trend_with_seasons():
    weeks = torch.arange(700.0, dtype=torch.float64)
    task = tasks.forecasting(0.01 * weeks + torch.sin(2 * torch.pi * weeks / 52), 400, 550)
    errors = {n: baselines.score_baseline(n, task).test_scores[""] for n in baselines.BASELINES}
    assert errors["seasonal-naive"] == pytest.approx(0.52, abs=1e-5)
    assert errors["seasonal-naive-drift"] < 1e-5
    assert errors["linear"] < 1e-3


def test_spoken_digits_follow_the_official_split(tmp_path):
    for take in (0, 4, 5, 9):
        soundfile.write(tmp_path / f"{take}_a_{take}.wav", np.full(40 + take, 0.1), 8000)
    with pytest.raises(DataError, match="takes 10 and up"):
        tasks.spoken_digits(tmp_path)
    soundfile.write(tmp_path / "7_b_10.wav", np.zeros(30), 8000)
    task = tasks.spoken_digits(tmp_path)
    parts = (task.test, task.validation, task.training)
    assert [part.labels.tolist() for part in parts] == [[0, 4], [5, 9], [7]]
    assert task.half_rate_test.lengths.tolist() == [20, 22]
    assert task.training.sequences.isfinite().all()


def test_the_command_resumes_and_guards_its_results(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(plan, "LAYERS", ["lag-legs"])
    flags = ["--tasks", "co2", "--scale", "0.002", "--workers", "1", "--out", str(tmp_path)]
    downstream.main(flags)
    scores = json.loads((tmp_path / "downstream.json").read_text())
    assert [list(record) for record in scores] == [
        ["task", "model", "seed", "score", "seconds"]
    ] * 6
    assert capsys.readouterr().out.count("on validation") == 10

    trials = (tmp_path / "downstream-trials.json").read_text()
    downstream.main(flags)
    assert "on validation" not in capsys.readouterr().out
    with pytest.raises(DataError, match="--scale that made them"):
        downstream.main([*flags, "--scale", "1"])
    with pytest.raises(DataError, match="--spoken-digits is missing"):
        downstream.main([*flags, "--tasks", "spoken-digits"])
    with records.reserved(tmp_path), pytest.raises(DataError, match="in use"):
        downstream.main(flags)
    assert (tmp_path / "downstream-trials.json").read_text() == trials
    (tmp_path / "downstream-trials.json").write_text(trials[:-20])
    with pytest.raises(DataError, match=r"downstream-trials\.json is damaged"):
        downstream.main(flags)


def test_the_docs_report_the_committed_results():
    done = records.read_trials(RESULTS)
    assert done.keys() == set(WHOLE.trials(done))
    assert json.loads((RESULTS / "downstream.json").read_text()) == records.scores(done)
    page = (ROOT / "docs/tasks.md").read_text()
    for table in tables.all_tables(WHOLE, done):
        assert table in page
