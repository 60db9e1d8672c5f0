"""The scikit-learn estimators."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from oracle import ROOT, run
from sklearn.linear_model import Ridge, RidgeClassifier, RidgeCV
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import lagssm_torch as lag
from lagssm_torch.estimators import LagClassifier, LagFeatures, LagRegressor, batched_ridge
from lagssm_torch.estimators.ridge import PENALTIES, fit_ridge


def tones(count=60, length=80, noise=0.3, seed=0):
    """Three pitches, at any phase."""
    random = np.random.default_rng(seed)
    labels = np.arange(count) % 3
    phases = (0.2 + 0.15 * labels[:, None]) * np.arange(length) + random.uniform(0, 7, (count, 1))
    return np.sin(phases) + noise * random.normal(size=phases.shape), np.array(list("abc"))[labels]


def features_of(X, **options):
    return LagFeatures(16, random_state=0, **options).fit_transform(X)


REPEATS = {
    "check_sample_weight_equivalence_on_dense_data": "the bank is drawn at random from the rows"
}


@parametrize_with_checks(
    [LagFeatures(8), LagClassifier(8), LagRegressor(8)], expected_failed_checks=lambda _: REPEATS
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_the_classifier_learns_and_the_seed_decides_the_model():
    (X, y), (new, wanted) = tones(), tones(seed=1)
    first, again, other = (LagClassifier(random_state=seed).fit(X, y) for seed in (3, 3, 4))
    assert first.score(new, wanted) == 1
    assert np.array_equal(first.predict_proba(new), again.predict_proba(new))
    assert not np.array_equal(first.predict_proba(new), other.predict_proba(new))
    copy = pickle.loads(pickle.dumps(first))
    assert np.array_equal(first.predict_proba(new), copy.predict_proba(new))


@pytest.mark.parametrize("noise", [0.3, 2.0, 100.0])
def test_probabilities_are_as_sure_as_the_classifier_is_right(noise):
    (X, y), (new, wanted) = tones(150, noise=noise), tones(900, noise=noise, seed=1)
    model = LagClassifier(32, random_state=0).fit(X, y)
    probabilities = model.predict_proba(new)
    assert probabilities.max(1).mean() == pytest.approx(model.score(new, wanted), abs=0.07)
    assert log_loss(wanted, probabilities) < np.log(3) + 0.03


def test_the_regressor_finds_pitch_and_level_in_any_unit():
    random = np.random.default_rng(0)
    pitch, level = random.uniform(0.2, 0.8, 200), random.normal(size=200)
    X = np.sin(pitch[:, None] * np.arange(60) + random.uniform(0, 7, (200, 1))) + level[:, None]
    y = np.stack([pitch, level], 1)
    for unit, offset in ((1, 0), (1e-60, 0), (1e40, 1e46)):
        given, wanted = offset + unit * X, offset + unit * y
        model = LagRegressor(32, random_state=0).fit(given[:150], wanted[:150])
        errors = (model.predict(given[150:]) - wanted[150:]) / unit
        assert (errors.std(0) < 0.15 * y.std(0)).all()


@pytest.mark.parametrize("shape", [(40, 300), (300, 40)])
def test_the_ridge_is_scikit_learns(shape):
    random = np.random.default_rng(0)
    X = random.normal(size=(shape[0], 6)) @ random.normal(size=(6, shape[1]))
    X = (X + random.normal(size=shape) + 5).astype(np.float32)
    y = X[:, :2] + random.normal(size=(len(X), 2))
    ours = fit_ridge(X.copy(), y)
    scaled = StandardScaler().fit_transform(X.astype(np.float64))
    theirs = RidgeCV(PENALTIES * shape[1]).fit(scaled, y)
    assert ours.penalty == pytest.approx(theirs.alpha_)
    assert np.allclose(X @ ours.coefficients.T + ours.intercept, theirs.predict(scaled), atol=1e-4)
    without_first = Ridge(ours.penalty).fit(scaled[1:], y[1:])
    assert np.allclose(ours.left_out[:1], without_first.predict(scaled[:1]), atol=1e-4)


def test_pipelines_and_grid_searches_take_series_of_unequal_length():
    X, y = tones()
    ragged = [row[: 50 + index % 30] for index, row in enumerate(X)]
    pipeline = make_pipeline(LagFeatures(random_state=0), StandardScaler(), RidgeClassifier())
    window = lag.Memory(lag.warps.Window(), lag.bases.Fourier(5))
    grid = {"lagfeatures__n_memories": [8, 16], "lagfeatures__memories": [None, [window]]}
    assert GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(ragged, y).best_score_ > 0.9
    assert cross_val_score(LagClassifier(16, random_state=0), ragged, y, cv=2, n_jobs=2).min() > 0.9


def test_features_have_names():
    transformer = LagFeatures(3, random_state=0).set_output(transform="pandas")
    table = transformer.fit_transform(tones()[0])
    assert table.shape == (60, 480)
    assert (table["longest_stay_7_2"] <= table["share_7_2"]).all()
    assert sum(table[f"wins_{k}_1"] ** 2 for k in range(8, 16)).between(0.9, 1 + 1e-6).all()


def test_every_form_of_the_same_series_gives_the_same_features():
    X = np.random.default_rng(0).normal(size=(9, 30, 2))
    rows = [row[: 30 - 3 * index] for index, row in enumerate(X)]
    padded = np.where(np.arange(30)[:, None] < 30 - 3 * np.arange(9)[:, None, None], X, np.nan)
    expected = features_of(rows)
    forms = [
        padded,
        np.ma.masked_array(X, np.isnan(padded)),
        torch.tensor(padded, requires_grad=True),
        [row.tolist() for row in rows],
        [pd.DataFrame(row).astype("Float64") for row in padded],
        np.array(rows, dtype=object),
        pd.Series(rows, index=range(5, 14)),
    ]
    for form in forms:
        assert np.array_equal(features_of(form), expected)
    for form in (padded.transpose(0, 2, 1), [row.T for row in rows]):
        assert np.array_equal(features_of(form, layout="features_first"), expected)


def test_a_series_does_not_depend_on_its_neighbours():
    rows = [np.random.default_rng(length).normal(size=length) for length in range(150, 0, -1)]
    transformer = LagFeatures(8, random_state=0).fit(rows)
    alone = np.concatenate([transformer.transform([row]) for row in rows])
    assert np.array_equal(transformer.transform(rows), alone)


def test_any_feature_can_carry_the_class():
    def hidden(X, seed):
        mixed = np.random.default_rng(seed).normal(size=(*X.shape, 5)) * [1, 1e6, 1, 1, 0]
        mixed[..., 3] = 1e-3 * X + 50
        return mixed

    (X, y), (new, wanted) = tones(), tones(seed=1)
    assert LagClassifier(random_state=0).fit(hidden(X, 2), y).score(hidden(new, 3), wanted) > 0.95


def test_missing_values_are_bridged_by_lines():
    nan = np.nan
    whole = np.array([[2, 2, 2, 4, 6, 8, 1, 0.0], [1, 5, 2, 7, 3, 0, 4, 4]])
    gapped = np.array([[nan, nan, 2, nan, nan, 8, 1, 0], [1, 5, 2, 7, 3, 0, 4, nan]])
    assert np.array_equal(features_of(gapped.T[None]), features_of(whole.T[None]))
    transformer = LagFeatures(16, random_state=0).fit(whole.T[None])
    lacking, usual = whole.copy(), whole.copy()
    lacking[1], usual[1] = nan, whole[1].mean()
    assert np.allclose(transformer.transform([lacking.T]), transformer.transform([usual.T]))


def test_time_stamps_give_what_missing_values_do():
    X = tones(length=60)[0]
    kept = np.random.default_rng(1).random(X.shape) > 0.3
    kept[:, 0] = True
    stamps = 1.7e9 + 0.25 * np.arange(60)
    timed = [np.stack([row, stamps], 1)[own] for row, own in zip(X, kept, strict=True)]
    assert np.allclose(features_of(timed, time_feature=-1), features_of(np.where(kept, X, np.nan)))


def test_time_stamps_tell_pitches_that_the_order_of_samples_hides():
    def drawn(count, seed):
        random = np.random.default_rng(seed)
        labels = np.arange(count) % 2
        times = random.exponential(size=(count, 150)).cumsum(1) / (1 + labels[:, None])
        return np.stack([times, np.sin(0.15 * (1 + labels[:, None]) * times)], 2), labels

    (X, y), (new, wanted) = drawn(60, 0), drawn(100, 1)
    timed = LagClassifier(32, time_feature=0, random_state=0).fit(X, y)
    assert timed.score(new, wanted) == 1
    assert LagClassifier(32, random_state=0).fit(X[..., 1], y).score(new[..., 1], wanted) < 0.7
    for unit in (1e-3, 1e3):
        with pytest.raises(ValueError, match=r"X\[0\] has 150 samples .* in another unit"):
            timed.predict(new * [unit, 1])


def test_rounding_does_not_move_the_features_of_flat_series():
    steps = np.repeat(np.random.default_rng(0).integers(3, size=(20, 4)), 100, 1).astype(float)
    transformer = LagFeatures(16, random_state=0).fit(steps)
    change = transformer.transform(steps * (1 + 2e-7)) - transformer.transform(steps)
    assert (np.abs(change) > 0.02).mean() < 1e-3


@pytest.mark.filterwarnings("error")
def test_aeons_layout_is_refused_unless_one_is_named():
    X = np.random.default_rng(0).normal(size=(4, 6, 100))
    with pytest.raises(ValueError, match='6 steps with 100 features.*layout="features_first"'):
        LagFeatures(4).fit(X)
    assert len(LagFeatures(4, layout="steps_first").fit(X).bank_.center) == 100
    assert len(LagFeatures(4, layout="features_first").fit(X).bank_.center) == 6


ROWS = np.arange(24.0).reshape(2, 6, 2)


@pytest.mark.parametrize(
    ("options", "X", "message"),
    [
        ({"n_memories": 0}, ROWS, "n_memories must be an integer from 1 up, got 0"),
        ({"layout": "aeon"}, ROWS, "layout must be None or one of .* got 'aeon'"),
        ({"memories": [lag.warps.Window()]}, ROWS, "memories must be a list of lag.Memory"),
        ({"time_feature": "t"}, ROWS, "time_feature must be None or an index, got 't'"),
        ({"time_feature": 2}, ROWS, "time_feature must be the index .* got 2 for series with 2"),
        ({"time_feature": 0}, ROWS[:, ::-1], r"X\[0\] has the time stamp 8.0 at step 1"),
        ({"time_feature": 0}, np.where(ROWS == 4, np.nan, ROWS), "time stamp nan at step 2"),
        ({"time_feature": 0}, ROWS * [1, np.nan], r"X\[0\] has time stamps alone"),
        ({}, np.where(ROWS == 15, np.inf, ROWS), r"X\[1\] has inf at step 1"),
        ({}, [[1, 2], [np.nan, np.nan]], r"X\[1\] is empty or all NaN"),
        ({}, [np.ones((2, 5)), np.ones((2, 7))], r"X\[1\] has 7 features .* as in aeon"),
        ({}, [["a", "b"], ["c", "d"]], r"X\[0\] must be an array of real numbers"),
        ({}, ROWS[..., None], r"X must have shape .* got shape \(2, 6, 2, 1\)"),
        ({}, ROWS[:1], "X has 1 series, but y has 2 entries"),
        ({}, 1e200 * ROWS, "too large to square"),
    ],
)
def test_bad_training_input_is_named(options, X, message):
    with pytest.raises(ValueError, match=message):
        LagClassifier(**options).fit(X, [0, 1])


def test_new_series_that_do_not_suit_are_named():
    X, y = tones()
    model = LagClassifier(8).fit(X, y)
    with pytest.raises(ValueError, match=r"X has 2 features a step, expected 1"):
        model.predict(list(ROWS))
    with pytest.raises(ValueError, match=r"X\[1\] has .* at step 0 of feature 0, but in training"):
        model.predict(X[:2] * [[1], [1e60]])
    with pytest.raises(ValueError, match=r"(?s)X has 70 features.*another length, pass a list"):
        model.predict(X[:, :70])
    assert len(model.predict(list(X[:, :70]))) == 60


def test_frames_are_matched_by_name():
    X, y = tones()
    frames = [pd.DataFrame({"x": row, "y": row[::-1] ** 2, "z": 0 * row}) for row in X]
    model = LagClassifier(8).fit(frames, y)
    swapped = [frame[["z", "y", "x"]] for frame in frames]
    assert np.array_equal(model.predict_proba(swapped), model.predict_proba(frames))
    with pytest.raises(ValueError, match=r"X\[0\] has the columns \['x', 'y', 'w'\]"):
        model.predict([frames[0].rename(columns={"z": "w"})])
    stacked = pd.concat(frames, keys=range(len(frames)))  # as sktime holds them
    assert np.array_equal(model.predict_proba(stacked), model.predict_proba(frames))


@pytest.mark.parametrize("fill", [2**31 - 1, 9.97e36, -9999])
def test_a_fill_value_is_named(fill):
    X, y = tones()
    model, X[7, 11] = LagClassifier(8).fit(X, y), fill
    for use in (model.predict, lambda X: model.fit(X, y)):
        with pytest.raises(ValueError, match=r"X\[7\] has .* at step 11 .* put NaN"):
            use(X)


def test_a_feature_that_never_varied_never_counts():
    X, y = tones()
    for unit in (1, 1000):
        before, after = (np.stack([X, np.full_like(X, level * unit)], 2) for level in (3.3, 3.2))
        model = LagClassifier(8).fit(before, y)
        assert np.array_equal(model.predict_proba(after), model.predict_proba(before))


def test_arrays_of_another_length_are_refused_in_every_form():
    X, y = tones()
    with pytest.raises(ValueError, match="1 steps with 80 features"):
        LagClassifier(8).fit(X[:, None], y)
    model = LagClassifier(8).fit(X[..., None], y)
    for new in (X.reshape(240, 20, 1), X[0][:, None]):
        with pytest.raises(ValueError, match="expected 80, as in training"):
            model.predict(new)
    X[0, -1] = np.nan
    with pytest.raises(ValueError, match="X has 81 features"):
        LagClassifier(8).fit(X, y).predict(np.pad(X, ((0, 0), (0, 1))))


def test_weights_find_a_rare_class():
    def drawn(count, rare, seed):
        X, y = tones(3 * count, noise=1.7, seed=seed)
        return np.vstack([X[y == "a"], X[y == "b"][:rare]]), np.repeat([0, 1], [count, rare])

    (X, y), (new, wanted) = drawn(195, 5, 0), drawn(200, 200, 1)
    plain = LagClassifier(32, random_state=0).fit(X, y)
    balanced = LagClassifier(32, random_state=0, class_weight="balanced").fit(X, y)
    weighted = LagClassifier(32, random_state=0).fit(X, y, sample_weight=np.where(y, 39, 1))
    assert balanced.score(new, wanted) > max(0.85, plain.score(new, wanted) + 0.15)
    assert np.allclose(weighted.predict_proba(new), balanced.predict_proba(new), atol=1e-4)


def test_one_series_of_each_class_gives_probabilities_that_follow_the_scores():
    X, y = tones(3, noise=0.1)
    assert LagClassifier(random_state=0).fit(X, y).predict_proba(X).max(1).min() > 0.8


@pytest.mark.parametrize("weighs", [False, True])
def test_the_ridge_in_batches_is_scikit_learns(weighs, monkeypatch):
    monkeypatch.setattr(batched_ridge, "BATCH", 64)
    random = np.random.default_rng(0)
    X = (
        5
        + random.normal(size=(300, 6)) @ random.normal(size=(6, 40))
        + random.normal(size=(300, 40))
    ).astype("f")
    y, weights = X[:, :2] + random.normal(size=(300, 2)), random.uniform(0.1, 1, 300) ** weighs
    ours = batched_ridge.fit_in_batches(
        X.__getitem__, y, weights := weights / weights.mean(), np.ones(300, bool)
    )
    scaled = StandardScaler().fit_transform(X.astype(float), sample_weight=weights)
    theirs = Ridge(ours.penalty).fit(scaled, y, weights).predict(scaled)
    assert np.allclose(X @ ours.coefficients.T + ours.intercept, theirs, atol=1e-3)
    assert ours.penalty == fit_ridge(X.copy(), y, weights).penalty


def test_the_package_needs_no_scikit_learn_until_the_estimators_do():
    script = (
        "import sys; sys.modules['sklearn'] = None; import lagssm_torch; print('imported');"
        "import lagssm_torch.estimators"
    )
    result = run("-c", script, check=False, cwd=ROOT)
    assert result.stdout == "imported\n"
    assert "pip install 'scikit-learn>=1.6'" in result.stderr


def test_an_estimator_that_version_0_2_0_pickled_gives_the_same_answers():
    folder = ROOT / "tests/fixtures/0.2.0"
    model, saved = (
        pickle.loads((folder / "estimator.pickle").read_bytes()),
        np.load(folder / "series.npz"),
    )
    assert model.predict_proba(saved["sequences"]) == pytest.approx(
        saved["probabilities"], abs=1e-3
    )
