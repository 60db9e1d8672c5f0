"""The study of real systems: that it is fair, and reads its data."""

import itertools
from collections import Counter
from dataclasses import replace

import downstream
import numpy as np
import pytest
import scipy.io
import soundfile
import torch
from oracle import error
from study import system_training, systems, systems_plan
from study.system_training import LSTM, OURS
from study.trial import Outcome, Trial

from lagssm_torch.capture.fitting import Recipe
from lagssm_torch.capture.takes import Take
from lagssm_torch.data.dataset import DataError


def write_clips(folder, rate=44100):
    """A tone for each clip, whose frequency in hundreds of Hz is the clip's number."""
    for clip in (1, 2, 3, 4, 5, 8):
        dry = 0.2 * np.sin(2 * np.pi * 100 * clip * np.arange(4410) / 44100)
        for side, wave in (("dry", dry), ("wet", np.tanh(3 * dry))):
            soundfile.write(folder / f"clip{clip}-{side}.wav", wave, rate, "FLOAT")


@pytest.fixture
def amp(tmp_path):
    write_clips(tmp_path)
    return replace(systems.amp(tmp_path), warm_up=100)


def test_the_amp_has_its_split_and_a_test_at_48_khz(amp):
    takes = [*amp.training, amp.validation, amp.test, amp.host_rate_test]
    tenths = [torch.fft.rfft(take.dry).abs().argmax().item() for take in takes]
    assert tenths == [10, 20, 30, 40, 50, 80, 80] and len(amp.host_rate_test) == 4800
    assert amp.error(1.1 * amp.test.wet, amp.test.wet) == pytest.approx(0.01, rel=1e-4)


def test_silverbox_has_its_published_split_and_errs_in_millivolts(tmp_path):
    volts = np.arange(131072.0)[None] / 1000
    scipy.io.savemat(tmp_path / "silverbox.mat", {"V1": -volts, "V2": volts})
    system = systems.silverbox(tmp_path)
    (training,) = system.training
    assert len(training) + len(system.validation) - system.warm_up == 105712 - 40650
    assert len(system.test) == 127400 - 105712 and training.dry[0] > 0 > training.wet[0]
    assert system.error(system.test.wet[0], training.wet[0]) == pytest.approx(
        105712 - 40650, abs=0.5
    )


def write_tanks(folder, rows=1024):
    lines = [
        '"uEst","uVal","yEst","yVal","Ts",',
        *(f"{k},{-k},{2 * k},{3 * k},," for k in range(rows)),
    ]
    (folder / "cascaded-tanks.csv").write_text("\n".join(lines) + "\n\n")


def test_the_tanks_are_tested_on_their_second_record(tmp_path):
    write_tanks(tmp_path)
    system = systems.cascaded_tanks(tmp_path)
    for take, slope in ((system.training[0], 2), (system.validation, 2), (system.test, 3)):
        assert system.error(take.wet[1:], take.wet[:-1]) == pytest.approx(slope, rel=1e-3)
    assert system.test.dry[1] < system.test.dry[0]


def test_data_that_is_missing_or_wrong_is_refused(tmp_path):
    write_clips(tmp_path, rate=48000)
    write_tanks(tmp_path, rows=1000)
    (tmp_path / "silverbox.mat").write_text("<html>" * 40)
    for load, missing, wrong in (
        (systems.amp, "--amp", r"\[48000\] Hz, expected 44100"),
        (systems.cascaded_tanks, "--systems", "must have 1024 finite numbers"),
        (systems.silverbox, "--systems", "silverbox.mat is not as"),
    ):
        with pytest.raises(DataError, match=f"{missing} is missing"):
            load(None)
        with pytest.raises(DataError, match=wrong):
            load(tmp_path)


def test_systems_run_by_default_only_if_their_data_is_given():
    default, given = (downstream.parse_flags(flags).tasks for flags in ([], ["--amp", "."]))
    assert not set(default) & set(systems_plan.TASKS) and given == [*default, systems.AMP]


@pytest.mark.parametrize("task", systems_plan.TASKS)
def test_both_models_get_equal_trials_and_minutes(task):
    done = {}
    while waiting := [t for t in systems_plan.trials(task, 1, done) if t not in done]:
        done |= {t: Outcome(1, 1, 1, -t.settings.rate, 0) for t in waiting}
    for stage, count in (("tune", 17), ("full", 3)):
        efforts = Counter((t.model, t.minutes) for t in done if t.stage == stage)
        (minutes,) = {minutes for _, minutes in efforts}
        assert efforts == {(OURS, minutes): count, (LSTM, minutes): count}
    for model in systems_plan.MODELS:
        (chosen,) = {t.settings.rate for t in done if t.model == model and t.is_tested}
        assert chosen == max(t.settings.rate for t in done if t.model == model)


def test_the_lstm_carries_its_state_from_window_to_window():
    model, take = system_training.Lstm(4, 0.01), Take(torch.ones(4000), torch.zeros(4000))
    losses = system_training.truncated_losses(model, [take], Recipe(window=10, warm_up=5))
    whole = model(torch.ones(1, 35, 1))[0][0, 5:, 0].view(3, 10)
    expected = (whole.square().mean(1) + 1e-6).log10()
    assert error(torch.stack(list(itertools.islice(losses, 3))), expected) < 1e-5


@pytest.fixture
def steps_take_a_second(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(system_training.time, "process_time", lambda: next(ticks))


def trial_of(stage, model):
    settings = replace(systems_plan.STARTS[systems.AMP, model], batch=2, window=128, channels=8)
    return Trial(stage, systems.AMP, model, settings=settings, minutes=1)


@pytest.mark.usefixtures("steps_take_a_second")
@pytest.mark.parametrize("model", systems_plan.MODELS)
def test_a_trial_tests_the_weights_that_validated_best(amp, model):
    errors = []

    def worse_after_a_while(actual, wanted):
        errors.append(amp.error(actual, wanted).item())
        return errors[-1] + 10 * (5 < len(errors) <= system_training.VALIDATIONS)

    system = replace(amp, test=amp.validation, error=worse_after_a_while)
    outcome = system_training.run(trial_of("full", model), system)
    assert (outcome.steps, outcome.seconds) == (60, 60)
    assert outcome.test_scores[""] == outcome.validation_score == min(errors[:5]) > errors[19]
    assert outcome.test_scores.get(system_training.STREAM_ROUNDING, 0) < 20


@pytest.mark.usefixtures("steps_take_a_second")
def test_tuning_needs_no_test_set(amp):
    system = replace(amp, test=None, host_rate_test=None)
    assert system_training.run(trial_of("tune", OURS), system).test_scores == {}
