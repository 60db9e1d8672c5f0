"""The study of benchmarks/downstream.py: that it is fair, and resumes."""

import json
from collections import Counter
from dataclasses import replace

import downstream
import numpy as np
import peers
import pytest
import soundfile
import torch
from oracle import error
from scipy.signal import lfilter, periodogram
from study import (
    baselines,
    models,
    permuted_plan,
    plan,
    records,
    signals,
    signals_plan,
    systems_plan,
    tasks,
    training,
)
from study.layers import ALL_LAYERS, LAYERS, S4DFront, at_half_rate
from study.trial import Outcome, Settings, Trial

from lagssm_torch.classify.batches import Examples
from lagssm_torch.data.dataset import DataError

WHOLE = plan.Plan(tuple(plan.TASKS))


@pytest.fixture
def toy():
    examples = Examples(torch.randn(24, 20, 1), torch.arange(24) % 3, torch.randint(5, 21, (24,)))
    return tasks.Task(examples, examples, examples, batch_size=4)


def test_models_differ_in_the_sequence_layer_alone(toy):
    def outside_layers(model):
        return torch.cat([p.flatten() for n, p in model.named_parameters() if ".layer." not in n])

    built = [models.build_model(toy, layer, Settings(pool=2), 0) for layer in LAYERS.values()]
    counts = [sum(p.numel() for p in model.parameters()) for model in built]
    assert max(counts) < 1.03 * min(counts)
    rows, lengths = toy.test.sequences, toy.test.lengths
    shortest = lengths.argmin()
    for model in built:
        assert torch.equal(outside_layers(model), outside_layers(built[0]))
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


@pytest.mark.parametrize("stride", [36, 12])
def test_the_front_of_s4d_is_its_state(stride):
    front, u = S4DFront(1, 8, 36, stride, 0.0), torch.randn(1, 36, 1)
    poles = -0.5 + 1j * np.pi * np.arange(4)
    decays = np.exp(poles * 2 / 36)
    modes = [
        lfilter([(d - 1) / p], [1, -d], u.flatten()) for d, p in zip(decays, poles, strict=True)
    ]
    expected = torch.view_as_real(torch.tensor(np.stack(modes, 1)))[stride - 1 :: stride]
    assert error(front(u, None)[0][0], 6 * expected.flatten(1)) < 1e-5


@pytest.mark.parametrize("name", ["lag-legs", "s4d"])
def test_half_rate_layers_match_on_held_samples(name):
    layer, u = LAYERS[name](16, Settings()), torch.randn(1, 25, 16)
    assert error(at_half_rate(layer)(u)[0], layer(u.repeat_interleave(2, 1))[0][:, 1::2]) < 1e-4


def test_s4d_dynamics_have_their_own_rate_and_no_decay(toy):
    model = models.build_model(toy, LAYERS["s4d"], Settings(), 0)
    groups = training.TrialRun(model, toy, Trial("tune", "toy", "s4d")).optimizer.param_groups
    assert sum(len(group["params"]) for group in groups) == len(list(model.parameters()))
    assert len(groups[-1]["params"]) == 3 * Settings().depth
    assert (groups[-1]["weight_decay"], groups[-1]["max_lr"]) == (0, pytest.approx(1e-3))


def test_a_trial_cut_short_ends_as_an_unbroken_one(toy, tmp_path, monkeypatch):
    trial = Trial("compare", "toy", "s4d", epochs=1.5, settings=Settings(dropout=0.2))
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


def test_a_run_of_minutes_goes_through_its_whole_schedule_and_resumes(toy, tmp_path, monkeypatch):
    rates, step = [], training.TrialRun._step

    def step_of_a_second(run, rows):
        rates.append(run.optimizer.param_groups[0]["lr"])
        if len(rates) == 12:
            raise KeyboardInterrupt
        return step(run, rows)

    monkeypatch.setattr(training.time, "process_time", lambda: len(rates))
    monkeypatch.setattr(training, "SECONDS_BETWEEN_CHECKPOINTS", 0)
    monkeypatch.setattr(training.TrialRun, "_step", step_of_a_second)
    trial = Trial("tune", "toy", "lag-legs", minutes=0.5)
    with pytest.raises(KeyboardInterrupt):
        training.train(trial, toy, tmp_path / "cut.pt")
    outcome = training.train(trial, toy, tmp_path / "cut.pt")
    assert (outcome.steps, outcome.seconds, rates[11]) == (30, 30, rates[12])
    assert max(rates[0], rates[-1]) < 1e-3 < 9.9e-3 < max(rates)


def test_only_tested_runs_train_on_the_validation_split(toy):
    task = replace(toy, training=toy.training[torch.arange(8)], final_training=toy.training)
    model = models.build_model(toy, LAYERS["lag-legs"], Settings(), 0)
    runs = [training.TrialRun(model, task, Trial(stage, "toy", "")) for stage in ("tune", "full")]
    assert [len(run.examples) for run in runs] == [8, 24]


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

    def runs(task, stage):
        return Counter(t.model for t in done if (t.task, t.stage) == (task, stage))

    for task in plan.RECIPES:
        finalists = runs(task, "full")
        assert runs(task, "tune") == {model: 4 + 2 * (model in finalists) for model in LAYERS}
        assert all(runs(task, "compare")[model] == 3 for model in LAYERS)
    assert runs(tasks.IMAGES, "full") == {"lag-power-law": 3, "s4d": 3}
    assert runs(tasks.SPEECH, "full") == {"lag-power-law": 3, "lag-legs": 3, "s4d": 3}
    full = [trial for trial in done if trial.stage == "full" and trial.task in plan.RECIPES]
    assert {(trial.settings.rate, trial.settings.dt_max) for trial in full} == {(3e-2, 5e-2)}
    for task in signals_plan.TASKS:
        assert runs(task, "tune") == dict.fromkeys(signals_plan.MODELS, 14 + task.endswith("deep"))
        assert runs(task, "compare") == dict.fromkeys(signals_plan.MODELS, 3)
    assert runs(tasks.PERMUTED, "tune") == dict.fromkeys(permuted_plan.MODELS, 6)
    assert runs(tasks.PERMUTED, "full") == dict.fromkeys(permuted_plan.MODELS, 3)
    by_accuracy = {t.settings.rate for t in done if (t.task, t.stage) == (tasks.PERMUTED, "full")}
    assert by_accuracy == {3e-3}  # the loss would choose 1e-2
    efforts = {}
    # The systems' peer is an LSTM, and test_systems_study.py checks their efforts.
    beside_s4d = (trial for trial in done if trial.task not in systems_plan.TASKS)
    for trial in (trial for trial in beside_s4d if trial.model in ALL_LAYERS):
        effort = trial.epochs, trial.minutes, trial.cores
        efforts.setdefault((trial.task, trial.stage), {}).setdefault(effort, set()).add(trial.model)
    for (task, stage), by_effort in efforts.items():
        assert stage == "hold" or all("s4d" in names for names in by_effort.values()), task
        has_long_tuning = task in plan.FULL_RUNS
        assert len(by_effort) == 1 + (stage == "tune" and has_long_tuning)
    tested = Counter((r["task"], r["model"], r["seed"]) for r in records.scores(done))
    assert set(tested.values()) == {1}


def test_the_made_tasks_are_what_they_say():
    def drawn(name):
        u, target = signals.SIGNALS[name](64, torch.Generator().manual_seed(1))
        assert target[:, -512:].std() == pytest.approx(1, abs=0.1)
        return u.numpy(), target.numpy()

    def share_faster_than(period, rows):
        frequencies, power = periodogram(rows, window="hann", detrend=False)
        return power[:, frequencies > 1 / period].sum() / power.sum()

    u, target = drawn("delayed-noise")
    assert np.array_equal(target[:, 512:], u[:, 262:-250])
    assert share_faster_than(29, u) < 1e-3 < 0.3 < share_faster_than(64, u)
    u, target = drawn("sustained-tones")
    assert np.abs(target[:, 128:] - target[:, :-128]).max() < 1e-3
    assert (u[:, 50:] - target[:, :-50]).std() == pytest.approx(1, abs=0.02)
    u, target = drawn("trend-and-detail")
    assert share_faster_than(100, 2**0.5 * target[:, 512:] - u[:, 502:-10]) < 0.01
    assert share_faster_than(100, u) == pytest.approx(0.47, abs=0.05)


def test_the_best_filter_errs_by_18_percent_on_trend_and_detail():
    u, target = signals.trend_and_detail(512, torch.Generator().manual_seed(1))
    past = u.double().unfold(1, 512, 8).flatten(0, 1).numpy()
    wanted = target[:, 511::8].double().flatten().numpy()
    taps = np.linalg.solve(past.T @ past + 1e-3 * np.eye(512), past.T @ wanted)
    assert (past @ taps - wanted).std() / wanted.std() == pytest.approx(0.18, abs=0.005)


@pytest.mark.parametrize("task", ["delayed-noise", "delayed-noise-deep"])
def test_the_made_tasks_have_equal_states_and_causal_models(task):
    data = signals.tracking("delayed-noise")
    u = data.test.sequences[:1]
    changed = torch.cat([u[:, :-100], torch.zeros(1, 100, 1)], 1)
    firsts = {t.model: t for t in signals_plan.trials(task, 1, {})}
    for name, trial in firsts.items():
        model = models.build_model(data, ALL_LAYERS[name], trial.settings, 0)
        sizes = {p[0].numel() for key, p in model.named_parameters() if key.endswith(".C")}
        assert sizes == {31 if "frequency" in name else 32}
        assert model(u).shape == data.test.labels[:1].shape
        assert error(model(changed)[:, :-100], model(u)[:, :-100]) < 1e-4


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
    with pytest.raises(DataError, match="--mnist is missing"):
        downstream.main([*flags, "--tasks", "permuted-mnist"])
    with records.reserved(tmp_path), pytest.raises(DataError, match="in use"):
        downstream.main(flags)
    assert (tmp_path / "downstream-trials.json").read_text() == trials
    (tmp_path / "downstream-trials.json").write_text(trials[:-20])
    with pytest.raises(DataError, match=r"downstream-trials\.json is damaged"):
        downstream.main(flags)
