"""The example's --predict and --device, and what its checkpoints remember."""

import shutil

import numpy as np
import pytest
import soundfile
import torch
import train
from classifier.flags import decoded, parse_flags
from oracle import ROOT, error

import lagssm_torch as lag
from lagssm_torch.classify.network import Classifier
from lagssm_torch.data.dataset import DataError

SMALL = ["--channels", "8", "--depth", "1", "--size", "12", "--batch-size", "8", "--rate", "0.05"]
PITCHES = {"größe": 0.3, "high pitch": 1.2}


def write_tone(path, pitch, length=40, rate=8000):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, 0.5 * np.sin(pitch * np.arange(length) + 7 * torch.rand(()).item()), rate)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    torch.manual_seed(0)
    for split, count in (("train", 24), ("test", 4)):
        for name, pitch in PITCHES.items():
            for number in range(count):
                write_tone(folder / f"data/{split}/{name}/{number}.wav", pitch, 30 + number)
    train.main(["--data", str(folder / "data"), *SMALL, "--epochs", "20", "--out", str(folder)])
    shutil.move(folder / "data", folder / "moved")
    return folder


def predicted(capsys, folder, *arguments):
    capsys.readouterr()
    train.main(["--out", str(folder), "--predict", *map(str, arguments)])
    return [line.split("\t") for line in capsys.readouterr().out.splitlines()]


def test_new_files_get_the_names_of_their_classes(trained, device, tmp_path, capsys):
    write_tone(tmp_path / "one.wav", 1.2)
    write_tone(tmp_path / "more/deep/two.WAV", 0.3)
    rows = 0.5 * np.sin(np.outer([0.3, 1.2], np.arange(50)))
    np.savez(tmp_path / "rows.npz", sequences=rows, lengths=[50, 35])
    paths = [tmp_path / name for name in ("one.wav", "more", "rows.npz")]
    lines = predicted(capsys, trained, *paths, "--device", device)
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
        ("a.txt", lambda path: path.write_text("text"), "cannot be read as a WAV file"),
        ("a", lambda path: path.mkdir(), "has no WAV files"),
        ("a.wav", lambda path: None, "is missing"),
    ],
)
def test_a_file_that_does_not_suit_is_named(name, write, message, trained, tmp_path, capsys):
    write(tmp_path / name)
    with pytest.raises(DataError, match=f"{name}.* {message}"):
        predicted(capsys, trained, tmp_path / name)


def test_data_with_other_classes_is_not_scored(trained, tmp_path):
    shutil.copytree(trained / "moved/train/größe", tmp_path / "z")
    shutil.copytree(trained / "moved/train/high pitch", tmp_path / "a")
    with pytest.raises(
        DataError, match=r"class_names \['a', 'z'\], but the checkpoint has \['größe"
    ):
        train.main(["--evaluate", "--out", str(trained), "--data", str(tmp_path)])


def test_numeric_labels_keep_their_values(tmp_path, capsys):
    np.savez(tmp_path / "a.npz", sequences=np.eye(6), labels=[10.0, 10, 10, 3, 3, 3])
    train.main(["--data", str(tmp_path / "a.npz"), *SMALL, "--out", str(tmp_path)])
    assert {name for _, name, _ in predicted(capsys, tmp_path, tmp_path / "a.npz")} <= {"3", "10"}


def test_a_released_checkpoint_predicts_and_resumes(tmp_path, capsys):
    fixtures = ROOT / "tests/fixtures/0.1.0"
    shutil.copy(fixtures / "example.checkpoint.pt", tmp_path / "checkpoint.pt")
    with pytest.warns(UserWarning, match="no class names"):
        assert len(predicted(capsys, tmp_path, fixtures / "example.npz")) == 20
    train.main(["--resume", "--out", str(tmp_path), "--data", str(fixtures / "example.npz")])
    assert len(lag.read_extras(tmp_path / "checkpoint.pt")["losses"]) == 28


def test_so_does_one_of_the_second_release(tmp_path, capsys):
    data = ROOT / "tests/fixtures/0.1.0/example.npz"
    shutil.copy(ROOT / "tests/fixtures/6af8a06/example.checkpoint.pt", tmp_path / "checkpoint.pt")
    assert len(predicted(capsys, tmp_path, data)) == 20
    train.main(["--resume", "--out", str(tmp_path), "--data", str(data)])
    assert len(lag.read_extras(tmp_path / "checkpoint.pt")["losses"]) == 28


def test_training_on_a_device(trained, device, tmp_path, capsys):
    flags = ["--data", str(trained / "moved"), *SMALL, "--epochs", "20", "--segments", "2"]
    train.main([*flags, "--device", device, "--out", str(tmp_path)])
    assert "held-out accuracy 100.00%" in capsys.readouterr().out


def test_the_model_makes_no_tensor_on_the_wrong_device():
    model = Classifier(1, 3, 4, [lag.LagSSMBlock(4) for _ in range(2)], 2, 3).to("meta")
    assert model(torch.ones(3, 30, 1), torch.tensor([30, 2, 1])).is_meta


@pytest.mark.parametrize("name", ["gpu", "cuda:99", "meta"])
def test_a_device_that_is_not_there_is_one_clear_line(name, capsys):
    with pytest.raises(SystemExit):
        train.parse_flags(["--device", name])
    assert f"--device: cannot compute on '{name}'" in capsys.readouterr().err.splitlines()[-1]


def test_older_abbreviations_still_work():
    flags = train.parse_flags(["--de", "3", "--p", "4", "--c", "5", "--learn"])
    assert (flags.depth, flags.pool, flags.channels, flags.learn_dt) == (3, 4, 5, True)


def test_one_long_clip_does_not_pad_the_others(tmp_path):
    for number in range(20):
        write_tone(tmp_path / f"{number % 2}/{number}.wav", 1, 3000 if number == 0 else 50)
    clips = max(train.own_examples(tmp_path), key=lambda part: part.lengths.max())
    assert sum(wave.untyped_storage().nbytes() for wave in clips.waves) == 4 * clips.lengths.sum()
    model, computed = Classifier(1, 2, 4, [lag.LagSSMBlock(4)]), []
    model.encoder.register_forward_hook(lambda _, args, __: computed.append(args[0].numel()))
    scores = model(clips.sequences, clips.lengths)
    assert sum(computed) == clips.lengths.sum()
    assert error(scores, torch.cat([model(wave[None]) for wave in clips.waves])) < 1e-4


@pytest.mark.parametrize(("rate", "flags", "pool"), [(16000, [], 64), (8000, ["--depth", "1"], 1)])
def test_a_folder_of_sound_gets_carriers_by_default(rate, flags, pool, tmp_path, capsys):
    for name, pitch in PITCHES.items():
        for number in range(10):
            write_tone(tmp_path / f"data/{name}/{number}.wav", pitch, 300 + number, rate)
    common = ["--out", str(tmp_path), "--epochs", "40", *flags]
    train.main(["--data", str(tmp_path / "data"), *common, "--stop-after", "5"])
    train.main([*common, "--resume"])
    assert "on learned carriers" in capsys.readouterr().out
    assert decoded(lag.read_extras(tmp_path / "checkpoint.pt")["flags"])["pool"] == pool
    write_tone(tmp_path / "new.wav", 1.2, 300, rate)
    assert predicted(capsys, tmp_path, tmp_path / "new.wav")[0][1] == "high pitch"


@pytest.mark.parametrize("flag", ["--size=64", "--learn-dt", "--warp=exponential"])
def test_a_flag_for_the_memory_turns_that_default_off(flag, tmp_path):
    flags = parse_flags(["--data", str(tmp_path), flag])
    assert (flags.carrier, flags.size, flags.channels, flags.pool) == (None, 64, 48, 1)


@pytest.mark.parametrize("model", ["estimator", "sound"])
def test_a_checkpoint_of_version_0_2_0_labels_new_series(model, tmp_path, capsys):
    fixtures = ROOT / "tests/fixtures/0.2.0"
    shutil.copy(fixtures / f"example-{model}.checkpoint.pt", tmp_path / "checkpoint.pt")
    lines = predicted(capsys, tmp_path, fixtures / "series.npz")
    assert [name for _, name, _ in lines] == ["0", "1", "0", "1"]
