"""`lagssm predict`, and what a run remembers."""

import csv
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from oracle import ROOT, error
from samples import NETWORK, in_long_form, labels_in, tones, write_tone

import lagssm_torch as lag
from lagssm_torch import jobs
from lagssm_torch.classify.batches import Ragged
from lagssm_torch.classify.network import Classifier
from lagssm_torch.data.dataset import DataError

FIXTURES = ROOT / "tests/fixtures"
RAW = {"channels": 8, "depth": 1, "size": 12, "batch_size": 8, "rate": 0.05, "epochs": 20}
PITCHES = {"größe": 400, "high pitch": 1500}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """It hears raw sound, since a flag chooses its memory."""
    folder = tmp_path_factory.mktemp("trained")
    torch.manual_seed(0)
    for split, count in (("train", 24), ("test", 4)):
        for name, pitch in PITCHES.items():
            for number in range(count):
                write_tone(
                    folder / f"data/{split}/{name}/{number}.wav", pitch, (30 + number) / 8000
                )
    jobs.train(folder / "data", out=folder, **RAW)
    shutil.move(folder / "data", folder / "moved")
    return folder


def test_new_files_get_the_names_of_their_classes(trained, device, tmp_path, lagssm):
    write_tone(tmp_path / "one.wav", 1500, 0.005)
    write_tone(tmp_path / "more/deep/two.WAV", 400, 0.005)
    rows = 0.5 * np.sin(np.outer([0.3, 1.2], np.arange(50)))
    np.savez(tmp_path / "rows.npz", sequences=rows, lengths=[50, 35])
    paths = [tmp_path / name for name in ("one.wav", "more", "rows.npz")]
    printed = lagssm("predict", trained, *paths, "--device", device)
    assert printed == lagssm("train", "--out", trained, "--predict", *paths, "--device", device)
    lines = [line.split("\t") for line in printed.splitlines()]
    assert [(source.removeprefix(f"{tmp_path}/"), name) for source, name, _ in lines] == [
        ("one.wav", "high pitch"),
        ("more/deep/two.WAV", "größe"),
        ("rows.npz[0]", "größe"),
        ("rows.npz[1]", "high pitch"),
    ]
    assert all(0.5 < float(probability) <= 1 for *_, probability in lines)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.wav", lambda path: write_tone(path, 1, rate=16000), "16000 Hz, but .* at 8000 Hz"),
        ("a.npz", lambda path: np.savez(path, sequences=np.ones((1, 5, 2))), "2 features a step"),
        ("a.txt", lambda path: path.write_text("text"), "no rows"),
        ("a", lambda path: path.mkdir(), "has no files of a known kind"),
        ("a.wav", lambda path: None, "is missing"),
    ],
)
def test_a_file_that_does_not_suit_is_named(name, write, message, trained, tmp_path):
    write(tmp_path / name)
    with pytest.raises(DataError, match=f"{name}.* {message}"):
        jobs.predict(trained, tmp_path / name)


def test_data_with_other_classes_is_not_scored(trained, tmp_path):
    shutil.copytree(trained / "moved/train/größe", tmp_path / "z")
    shutil.copytree(trained / "moved/train/high pitch", tmp_path / "a")
    with pytest.raises(DataError, match=r"classes \['a', 'z'\], but the run has \['größe"):
        jobs.train(tmp_path, evaluate=True, out=trained)


def test_training_on_a_device(trained, device, tmp_path):
    run = jobs.train(trained / "moved", **RAW, segments=2, device=device, out=tmp_path)
    assert run.report.accuracy == 1


@pytest.mark.parametrize("flags", [[], NETWORK])
def test_a_run_labels_files_of_any_form(flags, lagssm, tmp_path):
    X, labels = tones()
    X[3, 7], X[4, 30:] = np.nan, np.nan
    np.savetxt(tmp_path / "a.csv", np.column_stack([labels, X]), delimiter=",")
    printed = lagssm("train", tmp_path / "a.csv", *flags, "--out", tmp_path)
    assert "40 series to train on and 10 to hold out: 30 to 40 steps, each with 1 feat" in printed
    assert jobs.train(evaluate=True, out=tmp_path).report.accuracy == 1
    assert ("losses" in lag.read_extras(tmp_path / "checkpoint.pt")) == bool(flags)

    (tmp_path / "a.csv").unlink()
    new, wanted = tones(6, seed=1)
    np.savetxt(tmp_path / "bare.tsv", new, delimiter="\t")
    np.savetxt(tmp_path / "labelled.csv", np.column_stack([wanted, new]), delimiter=",")
    in_long_form(new, wanted).to_csv(long := tmp_path / "long.csv")
    (tmp_path / "a.ts").write_text("@data\n" + "\n".join(",".join(map(str, row)) for row in new))
    np.savez(tmp_path / "a.npz", sequences=new)
    with pytest.raises(DataError, match="another form, name its columns with flags"):
        jobs.predict(tmp_path, long)
    found = jobs.predict(
        tmp_path, *(tmp_path / name for name in ("bare.tsv", "labelled.csv", "a.ts", "a.npz"))
    )
    found += jobs.predict(tmp_path, long, id_column="id")
    assert [int(each.label) for each in found] == 5 * wanted.tolist()
    assert [each.probability for each in found] == pytest.approx(
        5 * [each.probability for each in found[:6]]
    )
    assert found[-1].source == f"{long}[s5]"


def test_the_estimator_keeps_time_stamps_in_its_checkpoint(lagssm, tmp_path):
    in_long_form(*tones()).sample(frac=0.8, random_state=0).to_csv(tmp_path / "a.csv")
    assert "1 feature (y) and a time" in lagssm("train", tmp_path / "a.csv", "--out", tmp_path)
    new, wanted = tones(6, seed=1)
    in_long_form(new, wanted).drop(columns="label").to_csv(tmp_path / "timed.csv")
    np.savez(tmp_path / "untimed.npz", sequences=new)
    printed = lagssm("predict", tmp_path, tmp_path / "timed.csv", tmp_path / "untimed.npz")
    assert labels_in(printed) == 2 * list(map(str, wanted))


def test_the_network_goes_by_times_too(tmp_path):
    in_long_form(*tones()).to_csv(tmp_path / "a.csv")
    run = jobs.train(tmp_path / "a.csv", model="network", **RAW, out=tmp_path)
    ramp = in_long_form([np.linspace(-1, 1, 40)], [0])
    ramp.to_csv(tmp_path / "even.csv")
    ramp.drop(range(5, 25)).to_csv(tmp_path / "uneven.csv")
    even, uneven = run.predict(tmp_path / "even.csv", tmp_path / "uneven.csv")
    assert uneven.probability == pytest.approx(even.probability, abs=1e-5)


def test_labels_stay_the_text_that_they_were(lagssm, tmp_path):
    names = [
        "# 1",
        "007",
        "7",
        "=1+1",
        "-2",
        "a\tb",
        'say "hi", twice',
        "@x",
        "\x1b[31mred",
        "走る",
    ]
    X = 10 * np.arange(40)[:, None] // 40 * 3 + np.random.default_rng(0).normal(0, 0.1, (40, 20))
    pd.DataFrame(X).add_prefix("t").assign(label=np.repeat(names, 4)).to_csv(
        path := tmp_path / "a.csv"
    )
    assert "\x1b" not in lagssm("train", path, "--out", tmp_path)
    assert [each.label for each in jobs.predict(tmp_path, path)][::4] == names
    assert labels_in(lagssm("predict", tmp_path, path))[::4] == [repr(name)[1:-1] for name in names]
    lagssm("predict", tmp_path, path, "--out", tmp_path / "labels.csv")
    with (tmp_path / "labels.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == ["source", "label", "probability"]
    assert [row["label"] for row in rows[::4]] == ["'" * (name[0] in "=@") + name for name in names]
    with pytest.raises(ValueError, match="would overwrite data"):
        jobs.predict(tmp_path, path, out=path)


def test_numeric_labels_keep_their_values(tmp_path):
    np.savez(tmp_path / "a.npz", sequences=np.eye(6), labels=[10.0, 10, 10, 3, 3, 3])
    assert jobs.train(tmp_path / "a.npz", **RAW, out=tmp_path).classes == ("3", "10")


def test_aeons_layout_must_be_named(tmp_path):
    X, labels = tones(40, 100)
    np.savez(path := tmp_path / "a.npz", sequences=np.stack(6 * [X], 1), labels=labels)
    with pytest.raises(DataError, match="6 steps of 100 features.* --layout features-first"):
        jobs.train(path, out=tmp_path)
    assert (
        jobs.train(path, out=tmp_path, model="estimator", layout="features-first").feature_count
        == 6
    )
    assert [int(each.label) for each in jobs.predict(tmp_path, path)] == labels.tolist()


@pytest.mark.parametrize("release", ["0.1.0", "6af8a06"])
def test_a_released_checkpoint_predicts_and_resumes(release, tmp_path):
    shutil.copy(FIXTURES / release / "example.checkpoint.pt", tmp_path / "checkpoint.pt")
    data = FIXTURES / "0.1.0/example.npz"
    assert len(jobs.predict(tmp_path, data)) == 20
    jobs.train(data, resume=True, out=tmp_path)
    assert len(lag.read_extras(tmp_path / "checkpoint.pt")["losses"]) == 28


@pytest.mark.parametrize("model", ["estimator", "sound"])
def test_a_checkpoint_of_version_0_2_0_labels_new_series(model):
    found = jobs.predict(
        FIXTURES / f"0.2.0/example-{model}.checkpoint.pt", FIXTURES / "0.2.0/series.npz"
    )
    assert [each.label for each in found] == ["0", "1", "0", "1"]


def test_the_model_makes_no_tensor_on_the_wrong_device():
    model = Classifier(1, 3, 4, [lag.LagSSMBlock(4) for _ in range(2)], 2, 3).to("meta")
    assert model(torch.ones(3, 30, 1), torch.tensor([30, 2, 1])).is_meta


def test_one_long_clip_does_not_pad_the_others():
    clips = Ragged([torch.randn(50 if at else 3000, 1) for at in range(16)], torch.zeros(16))
    model, computed, batch = Classifier(1, 2, 4, [lag.LagSSMBlock(4)]), [], clips[torch.arange(16)]
    model.encoder.register_forward_hook(lambda _, args, __: computed.append(args[0].numel()))
    scores = model(batch.sequences, batch.lengths)
    assert sum(computed) == clips.lengths.sum()
    assert error(scores, torch.cat([model(wave[None]) for wave in clips.waves])) < 1e-4
