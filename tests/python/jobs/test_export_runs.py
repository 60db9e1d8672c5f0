"""`lagssm export`, for each kind of run."""

import shutil

import board
import numpy as np
import pandas as pd
import pytest
import soundfile
from oracle import ROOT, run
from samples import recording, tones, write_tone
from scipy.special import softmax

from lagssm_torch import jobs
from lagssm_torch.capture.playing import Player


def chances(outputs):
    return softmax(outputs, 1).max(1)


def predicted(folder, path):
    return np.array([each.probability for each in jobs.predict(folder, path)])


@pytest.fixture
def rows(tmp_path):
    table = pd.concat(recording(seed).assign(subject=seed) for seed in range(3))
    table.to_csv(tmp_path / "a.csv", index=False)
    recording(9).to_csv(tmp_path / "new.csv", index=False)
    return recording(9)[["x", "y"]].to_numpy()


def test_the_model_for_recordings(rows, lagssm, tmp_path):
    jobs.train(tmp_path / "a.csv", channels=8, epochs=10, out=tmp_path)
    printed = lagssm("export", tmp_path, tmp_path / "model.h")
    assert all(word in printed for word in ("flash: ", "RAM: ", " multiply-adds a sample"))
    wanted = predicted(tmp_path, tmp_path / "new.csv")
    np.testing.assert_allclose(
        chances(board.run(tmp_path, [rows], True).outputs), wanted, atol=1e-5
    )
    assert all(
        f'"{name}"' in (tmp_path / "model.h").read_text() for name in ("x", "y", "run", "walk")
    )
    jobs.export(tmp_path, tmp_path / "model.lagssm")
    assert np.allclose(
        chances(Player(tmp_path / "model.lagssm").play(rows))[-99:], wanted[-99:], atol=0.05
    )
    with pytest.raises(ValueError, match="only an estimator can be shrunk"):
        jobs.export(tmp_path, tmp_path / "model.h", flash=1000)


@pytest.mark.skipif(not shutil.which("qemu-system-arm"), reason="make test-board installs it")
def test_the_example_prints_labels_on_the_board(rows, tmp_path):
    jobs.train(tmp_path / "a.csv", channels=8, epochs=30, out=tmp_path)
    jobs.export(tmp_path, tmp_path / "gestures.h")
    np.savetxt(tmp_path / "rows.csv", rows, delimiter=",")
    paths = f"MODEL={tmp_path}/gestures.h", f"ROWS={tmp_path}/rows.csv"
    segments = jobs.predict(tmp_path, tmp_path / "new.csv", segments=True)
    wanted = [f"{round(50 * float(each.start))}\t{each.label}" for each in segments]
    assert run("make", "-s", "-C", ROOT, "board", *paths).stdout.splitlines() == wanted


def test_the_estimator_on_windows_and_shrunk(rows, lagssm, tmp_path):
    jobs.train(tmp_path / "a.csv", window=24, out=tmp_path)
    jobs.export(tmp_path, tmp_path / "model.h")
    errors = np.abs(
        chances(board.run(tmp_path, [rows], True).outputs)
        - predicted(tmp_path, tmp_path / "new.csv")
    )
    assert np.median(errors) < 1e-5 and errors[23:].max() < 0.01
    printed = lagssm("export", tmp_path, tmp_path / "model.h", "--flash", 20_000)
    assert "kept 5 of 80 memories: held-out accuracy" in printed
    assert 17_000 < int(printed.partition("flash: ")[2].split()[0]) <= 20_000
    given, wanted = board.run(tmp_path, [rows], True).outputs.argmax(1), recording(9).label
    assert (np.array(["run", "walk"])[given] == wanted)[wanted != ""].mean() > 0.95
    with pytest.raises(ValueError, match="even one memory takes"):
        jobs.export(tmp_path, tmp_path / "model.h", flash=1000)
    with pytest.raises(ValueError, match="the runtime cannot hold an estimator"):
        jobs.export(tmp_path, tmp_path / "model.lagssm")


@pytest.mark.parametrize("options", [{"epochs": 3, "channels": 8}, {"model": "estimator"}])
def test_the_sound_classifier_at_any_rate(options, tmp_path):
    for at in range(12):
        write_tone(
            tmp_path / f"data/{at % 2}/{at}.wav", 400 + 700 * (at % 2) + 30 * at, 0.1 + 0.01 * at
        )
    jobs.train(tmp_path / "data", out=tmp_path, **options)
    for rate in (8000, 11025, 4000):
        wave = np.random.default_rng(0).normal(0, 0.1, rate // 7) + 0.3 * np.sin(
            5000 / rate * np.arange(rate // 7)
        )
        soundfile.write(tmp_path / "new.wav", wave, rate, "FLOAT")
        jobs.export(tmp_path, tmp_path / "model.h", sample_rate=rate)
        given = chances(board.run(tmp_path, [wave], False).outputs)
        np.testing.assert_allclose(
            given,
            predicted(tmp_path, tmp_path / "new.wav"),
            atol=2e-3 if "model" in options else 1e-5,
        )


def test_a_network_with_segments(tmp_path):
    X, labels = tones(20, 41)
    np.savez(path := tmp_path / "a.npz", sequences=X, labels=labels)
    jobs.train(path, channels=8, size=4, pool=2, segments=4, epochs=5, out=tmp_path)
    jobs.export(tmp_path, tmp_path / "model.h")
    np.testing.assert_allclose(
        chances(board.run(tmp_path, X, False).outputs), predicted(tmp_path, path), atol=1e-5
    )


def test_a_capture(tmp_path):
    captured = jobs.capture(steps=5, channels=8, depth=2, out=tmp_path)
    for name in ("model.h", "again.lagssm"):
        jobs.export(tmp_path, tmp_path / name)
    assert (tmp_path / "again.lagssm").read_bytes() == (tmp_path / "effect.lagssm").read_bytes()
    sound = np.r_[np.zeros(50_000), np.random.default_rng(0).normal(0, 2, 999)][:, None]
    wanted = Player(tmp_path / "effect.lagssm").play(sound)
    np.testing.assert_allclose(
        board.run(tmp_path, [sound], True).outputs[-999:], wanted[-999:], atol=1e-4
    )
    with pytest.raises(ValueError, match=f"runs at the {captured.sample_rate} Hz of training"):
        jobs.export(tmp_path, tmp_path / "model.h", sample_rate=96000)
