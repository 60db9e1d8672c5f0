"""The readers of the training example."""

import gzip
import re
import struct

import numpy as np
import pytest
import soundfile
import torch
from classifier import data, own_data
from oracle import ROOT, run


def test_the_default_digits_are_split_evenly():
    training, held_out = data.mnist_digits()
    assert training.sequences.shape == (4000, 784, 1)
    assert held_out.labels.bincount().tolist() == [100] * 10


def write_idx(folder):
    for part in ("train", "t10k"):
        images = struct.pack(">4I", 0x803, 4, 2, 3) + bytes(range(24))
        (folder / f"{part}-images-idx3-ubyte.gz").write_bytes(gzip.compress(images))
        (folder / f"{part}-labels-idx1-ubyte").write_bytes(
            struct.pack(">2I", 0x801, 4) + bytes([0, 1, 2, 1])
        )


def test_idx_files_are_read_plain_or_compressed(tmp_path):
    write_idx(tmp_path)
    training, _ = data.idx_images(tmp_path)
    assert training.sequences[1].flatten().tolist() == [6, 7, 8, 9, 10, 11]
    assert training.labels.tolist() == [0, 1, 2, 1]


@pytest.mark.parametrize("name", ["train-images-idx3-ubyte.gz", "t10k-labels-idx1-ubyte"])
@pytest.mark.parametrize("keep", [0, 5, -1])
def test_a_truncated_idx_file_is_named(name, keep, tmp_path):
    write_idx(tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:keep])
    with pytest.raises(data.DataError, match=f"{name} is truncated"):
        data.idx_images(tmp_path)


def test_missing_data_is_one_clear_line(tmp_path):
    result = run(
        ROOT / "examples/train.py", "--data", "fashion-mnist", "--data-dir", tmp_path, check=False
    )
    assert result.returncode == 1
    assert re.fullmatch(r"error: .*train-images-idx3-ubyte.* is missing.*\n", result.stderr)


def test_debians_package_is_offered_only_for_its_own_folder(tmp_path, monkeypatch):
    with pytest.raises(data.DataError, match=r"is missing\. Expected a folder with the four IDX"):
        data.idx_images(tmp_path)
    monkeypatch.setattr(data, "FASHION_MNIST", tmp_path)
    with pytest.raises(data.DataError, match="Install Debian's dataset-fashion-mnist"):
        data.idx_images(tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(labels=np.arange(3)), r"has 4 sequences, but labels has shape \(3,\)"),
        (dict(labels=np.array([0, 1, np.nan, 1])), "labels has NaN"),
        (dict(labels=np.zeros(4)), "needs two classes"),
        (dict(lengths=np.array([1, 2, 3, 6])), "lengths must be from 1 to 5, got 1 to 6"),
        (
            dict(sequences=np.where(np.eye(4, 5, 2), np.nan, 0)),
            "sequence 0 has NaN or infinity at step 2",
        ),
        (dict(sequences=np.zeros(4)), "sequences must be real numbers shaped"),
        (dict(sequences=np.array([[1], [1, 2]], dtype=object)), "pad ragged sequences"),
        (dict(labels=np.array(list("abab"), dtype=object)), r"labels.astype\(str\)"),
        (dict(sequences=1e300 * np.eye(4, 5, 1)), "a value beyond float32 at step 1"),
    ],
)
def test_a_bad_npz_is_named_with_its_cause(change, message, tmp_path):
    np.savez(
        tmp_path / "bad.npz",
        **{"sequences": np.zeros((4, 5)), "labels": np.arange(4) % 2, **change},
    )
    with pytest.raises(data.DataError, match=rf"bad\.npz.*{message}"):
        own_data.own_examples(tmp_path / "bad.npz")


@pytest.fixture
def clips(tmp_path):
    wave = np.linspace(-0.5, 0.5, 50)
    files = {
        "cat/a.wav": "PCM_U8",
        "cat/b.WAV": "PCM_24",
        "dog/c.wav": "FLOAT",
        "dog/more/d.Wav": "PCM_16",
    }
    for i, (name, subtype) in enumerate(files.items()):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        stereo = np.stack([wave + 0.25, wave - 0.25], 1)
        soundfile.write(
            tmp_path / name, (stereo if i % 2 else wave)[: 50 - i], 8000, subtype, format="WAV"
        )
    for stray in ("README.txt", "cat/.DS_Store", "cat/._a.wav", "dog/notes.csv"):
        (tmp_path / stray).write_text("not sound")
    return tmp_path


def test_a_folder_of_wav_files(clips):
    examples = own_data.read_wav_folder(clips)
    assert examples.labels.tolist() == [0, 0, 1, 1]
    assert examples.lengths.tolist() == [50, 49, 48, 47]
    assert (examples.sequences[:, :47, 0] - torch.linspace(-0.5, 0.5, 50)[:47]).abs().max() < 0.01


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (
            lambda path: soundfile.write(path, np.zeros(9), 16000),
            r"z\.wav has 16000 Hz, but .*a\.wav has 8000",
        ),
        (lambda path: soundfile.write(path, np.full(9, np.nan), 8000, "FLOAT"), r"z\.wav has NaN"),
        (lambda path: soundfile.write(path, np.zeros(0), 8000), r"z\.wav has no samples"),
        (lambda path: path.symlink_to("gone.wav"), r"z\.wav is a link to gone\.wav"),
        (lambda path: path.write_text("text"), r"z\.wav cannot be read"),
        (
            lambda path: path.write_bytes(path.with_name("c.wav").read_bytes()[:-40]),
            r"z\.wav is truncated",
        ),
    ],
)
def test_a_bad_wav_is_named_with_its_cause(write, message, clips):
    write(clips / "dog/z.wav")
    with pytest.raises(data.DataError, match=message):
        own_data.own_examples(clips)


@pytest.mark.parametrize("kind", [dict(format="RF64"), dict(endian="BIG"), dict(format="WAVEX")])
def test_other_wav_containers_are_read_whole_or_refused(kind, tmp_path):
    path = tmp_path / "a.wav"
    soundfile.write(path, np.full(99, 0.25), 8000, **kind)
    assert own_data.read_wav(path)[0].flatten().tolist() == [0.25] * 99
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(data.DataError, match=r"a\.wav is truncated"):
        own_data.read_wav(path)


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
@pytest.mark.parametrize(("file_size", "sound_size"), [(0, 0), (36, 0), (276, 240)])
def test_a_stopped_recorders_file_is_read_whole(subtype, file_size, sound_size, tmp_path):
    path = tmp_path / "a.wav"
    soundfile.write(path, np.full(999, 0.25), 8000, subtype)
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, 4, file_size)
    struct.pack_into("<I", content, content.index(b"data") + 4, sound_size)
    path.write_bytes(content)
    with pytest.warns(UserWarning, match=rf"a\.wav: its header gives {sound_size} bytes"):
        assert own_data.read_wav(path)[0].flatten().tolist() == [0.25] * 999


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("tail", [b"LIST\4\0\0\0INFO", b"TAG" + 125 * b"\1", bytes(512)])
def test_tags_after_the_sound_are_not_sound(tail, tmp_path):
    soundfile.write(tmp_path / "a.wav", np.full(99, 0.25), 8000)
    (tmp_path / "a.wav").write_bytes((tmp_path / "a.wav").read_bytes() + tail)
    assert len(own_data.read_wav(tmp_path / "a.wav")[0]) == 99


def test_channels_that_cancel_get_a_warning(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.outer(np.sin(np.arange(99)), [0.5, -0.49]), 8000)
    with pytest.warns(UserWarning, match=r"a\.wav: its channels cancel"):
        own_data.read_wav(tmp_path / "a.wav")


def test_linked_folders_are_followed_but_not_in_circles(clips, tmp_path_factory):
    elsewhere = tmp_path_factory.mktemp("elsewhere")
    soundfile.write(elsewhere / "e.wav", np.zeros(9), 8000)
    (clips / "cat/linked").symlink_to(elsewhere)
    (clips / "dog/more/back").symlink_to(clips)
    assert own_data.read_wav_folder(clips).lengths.tolist() == [50, 49, 9, 48, 47]


def test_what_may_be_a_slip_gets_a_warning(clips):
    (clips / "bird").mkdir()
    with pytest.warns(UserWarning, match="bird has no WAV files"):
        assert own_data.read_wav_folder(clips).labels.tolist() == [0, 0, 1, 1]
    np.savez(clips / "a.npz", sequences=np.zeros((2, 5)), labels=[0, 1], length=[2, 3])
    with pytest.warns(UserWarning, match=r"ignoring \['length'\]"):
        assert own_data.read_npz(clips / "a.npz").lengths is None


def write_clips(folder, counts):
    """A clip's length says which folder it came from."""
    for length, (place, count) in enumerate(counts.items(), 1):
        (folder / place).mkdir(parents=True, exist_ok=True)
        for number in range(count):
            soundfile.write(folder / place / f"{number}.wav", np.zeros(length), 8000)


def contents(clips):
    names = [clips.names[label] for label in clips.labels]
    return sorted(zip(names, clips.lengths.tolist(), strict=True))


@pytest.mark.parametrize("layout", ["{split}/{name}", "{name}/{split}", "{split}/{name}/take"])
@pytest.mark.parametrize("splits", [("train", "test"), ("Training", "val"), ("train_set", "dev")])
def test_the_users_own_split_is_used(splits, layout, tmp_path):
    places = [(splits[0], "bird"), (splits[0], "cat"), (splits[0], "dog"), (splits[1], "dog")]
    write_clips(tmp_path, {layout.format(split=split, name=name): 1 for split, name in places})
    training, held_out = own_data.own_examples(tmp_path)
    assert contents(training) == [("bird", 1), ("cat", 2), ("dog", 3)]
    assert contents(held_out) == [("dog", 4)]


def test_a_test_set_beside_a_validation_set_stays_unread(tmp_path):
    write_clips(tmp_path, {"train/a": 1, "train/b": 1, "test/a": 1, "valid/b": 1})
    with pytest.warns(UserWarning, match="leaving test unread"):
        assert contents(own_data.own_examples(tmp_path)[1]) == [("b", 4)]


@pytest.mark.parametrize(
    ("places", "names"),
    [(["car/x", "train/x"], ("car", "train")), (["train/a", "train/b"], ("a", "b"))],
)
def test_without_a_split_a_fifth_is_held_out(places, names, tmp_path):
    write_clips(tmp_path, dict.fromkeys(places, 5))
    training, held_out = own_data.own_examples(tmp_path)
    assert (training.names, len(training), len(held_out)) == (names, 8, 2)


@pytest.mark.parametrize(
    ("places", "message"),
    [
        (["train", "test"], r"0\.wav is not in SPLIT/CLASS"),
        (["train/a", "train/b", "test/a", "more/a"], r"more/a/0\.wav is not in SPLIT/CLASS"),
        (["train/a", "train/b", "test/c"], r"classes \['c'\] are held out, but not in train"),
        (["val/a", "test/a"], "none named train"),
    ],
)
def test_an_unclear_split_is_refused(places, message, tmp_path):
    write_clips(tmp_path, dict.fromkeys(places, 2))
    with pytest.raises(data.DataError, match=message):
        own_data.own_examples(tmp_path)


def test_one_permutation_serves_every_image_and_every_run():
    images = data.Examples(torch.arange(2 * 784.0).view(2, 784, 1), torch.zeros(2).long())
    first, second = data.permuted(images).sequences[..., 0]
    assert first[:4].tolist() == [693, 85, 647, 392]
    assert first.sort().values.tolist() == list(range(784))
    assert torch.equal(second, first + 784)
