"""Recordings with a label on each row, sound, and what the report holds out."""

import numpy as np
import pandas as pd
import pytest
from samples import accuracy_in, recording, tones, write_tone
from scipy import stats
from sklearn import metrics

from lagssm_torch import jobs
from lagssm_torch.classify.report import Outcomes, Report
from lagssm_torch.classify.splits import splits_of
from lagssm_torch.data.dataset import DataError
from lagssm_torch.data.files import read_labelled
from lagssm_torch.data.schema import Hints

SMALL = {"channels": 8, "depth": 2, "epochs": 60}


def saved(table, path):
    table.to_csv(path, index=False)
    return path


def people(count=5):
    return pd.concat(recording(seed).assign(subject=f"p{seed}") for seed in range(count))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recordings")
    return jobs.train(saved(people(), folder / "a.csv"), out=folder, **SMALL)


def test_every_row_gets_a_label_from_its_past_alone(run, tmp_path):
    table = recording(9)
    whole = run.predict(saved(table.drop(columns="label"), tmp_path / "whole.csv"))
    is_right = [
        each.label == label for each, label in zip(whole, table.label, strict=True) if label
    ]
    assert np.mean(is_right) > 0.97 and run.report.accuracy > 0.97
    start = run.predict(saved(table[:200][["y", "x", "time"]], tmp_path / "start.csv"))
    assert [each.probability for each in start] == pytest.approx(
        [each.probability for each in whole[:200]], abs=1e-5
    )


@pytest.mark.parametrize("change", [{"time": 1000}, {"subject": 1}])
def test_no_state_crosses_a_gap_or_a_recordings_end(change, run, tmp_path):
    first = recording(9, 1).assign(subject=0)
    second = first.assign(**{name: first[name] + step for name, step in change.items()})
    found = run.predict(saved(pd.concat([first, second]), tmp_path / "a.csv"))
    assert [each[1:] for each in found[:150]] == [each[1:] for each in found[150:]]


def test_segments_have_their_starts_and_ends(run, tmp_path):
    path = saved(recording(9), tmp_path / "a.csv")
    rows, segments = run.predict(path), run.predict(path, segments=True)
    counts = [round(50 * (float(each.end) - float(each.start))) + 1 for each in segments]
    assert np.repeat([each.label for each in segments], counts).tolist() == [
        each.label for each in rows
    ]


def test_times_in_another_unit_are_refused(run, tmp_path):
    with pytest.raises(DataError, match="another unit"):
        run.predict(saved(recording().assign(time=20 * np.arange(900)), tmp_path / "a.csv"))


def test_windows_go_to_the_estimator(tmp_path):
    run = jobs.train(saved(people(), tmp_path / "a.csv"), window=24, out=tmp_path)
    assert run.report.accuracy > 0.97
    assert len(jobs.predict(tmp_path, saved(recording(9), tmp_path / "b.csv"))) == 900


def splits(table, tmp_path, folds=None):
    return splits_of(read_labelled(saved(table, tmp_path / "a.csv"), Hints()), folds)


def test_whole_groups_are_held_out_and_each_once(tmp_path):
    folds = splits(people(6), tmp_path, 3)
    held = [{each.group for each in fold.held_out} for fold in folds]
    assert sorted(name for own in held for name in own) == [f"p{at}" for at in range(6)]
    assert not any(
        each.group in own for fold, own in zip(folds, held, strict=True) for each in fold.training
    )


def test_one_recording_is_held_out_by_time(tmp_path):
    (([training], [held_out], how),) = splits(recording(stretches=20), tmp_path)
    assert how == "by time" and training.times[-1] < held_out.times[0]


def test_overlapping_windows_share_no_sample_across_the_split(tmp_path):
    x = np.random.default_rng(0).normal(size=2000)
    windows = pd.DataFrame(np.lib.stride_tricks.sliding_window_view(x, 40)[::10]).add_prefix("t")
    ((*parts, _),) = splits(
        windows.assign(label=windows.index // 15 % 2).sample(frac=1, random_state=0), tmp_path
    )
    training, held_out = ({value for each in own for value in each.values[:, 0]} for own in parts)
    assert len(training) > 1400 and len(held_out) > 300 and not training & held_out


def test_the_reports_figures_are_scikit_learns_and_wilsons():
    wanted, given = np.random.default_rng(0).choice(3, (2, 40), p=[0.7, 0.2, 0.1])
    report = Report.of(Outcomes(wanted, given, 0 * wanted, np.arange(40), np.full(40, "")), "abc")
    assert report.balanced_accuracy == pytest.approx(metrics.balanced_accuracy_score(wanted, given))
    assert np.array_equal(report.confusion, metrics.confusion_matrix(wanted, given))
    assert report.guessing == (wanted == 0).mean()
    wilson = stats.binomtest(int((wanted == given).sum()), 40).proportion_ci(method="wilson")
    assert report.interval == pytest.approx(tuple(wilson), abs=1e-4)
    assert "uncertain" in str(report)


def test_folds_score_every_series_and_the_estimator_then_sees_them_all(lagssm, tmp_path):
    X, labels = tones(30)
    path = saved(pd.DataFrame(X).add_prefix("t").assign(label=labels), tmp_path / "a.csv")
    printed = lagssm("train", path, "--folds", 3, "--class-weight", "balanced", "--out", tmp_path)
    assert accuracy_in(printed) == 100 and "100.0%        15  1" in printed
    assert (
        "always guessing scores 50.0%" in printed
        and (tmp_path / "confusion.png").stat().st_size > 5000
    )
    assert jobs.load_run(tmp_path).model.bank_.center[0] == pytest.approx(X.mean())


def test_numbers_as_targets_need_a_flag(tmp_path):
    X, sizes = tones(60)[0], np.linspace(1, 3, 60)
    path = saved(
        pd.DataFrame(X * sizes[:, None]).add_prefix("t").assign(target=sizes), tmp_path / "a.csv"
    )
    with pytest.raises(DataError, match="--regress"):
        jobs.train(path, out=tmp_path)
    report = jobs.train(path, regress=True, out=tmp_path).report
    assert report.error < 0.3 * report.guessing
    assert [float(each.label) for each in jobs.predict(tmp_path, path)] == pytest.approx(
        sizes, abs=0.2
    )


@pytest.mark.parametrize("options", [{"epochs": 40}, {"model": "estimator"}])
def test_clips_at_mixed_rates_go_through_bands(options, tmp_path):
    for name, pitch in {"low": 400, "high": 1500}.items():
        for number in range(10):
            write_tone(
                tmp_path / f"data/{name}/{number}.flac",
                pitch + 9 * number,
                0.1 + 0.01 * number,
                (8000, 22050)[number % 2],
            )
    assert jobs.train(tmp_path / "data", out=tmp_path, **options).recipe.bands == 32
    for rate in (4000, 16000, 44100):
        write_tone(tmp_path / f"new/{rate}.wav", 1540, 0.15, rate)
    assert [each.label for each in jobs.predict(tmp_path, tmp_path / "new")] == 3 * ["high"]
