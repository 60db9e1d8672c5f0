"""The readers of images, arrays, sound and folders."""

import gzip
import re
import struct

import numpy as np
import pytest
import soundfile
import torch
from oracle import ROOT, run

from lagssm_torch import jobs
from lagssm_torch.classify import images
from lagssm_torch.classify.batches import Examples
from lagssm_torch.classify.splits import splits_of
from lagssm_torch.data.dataset import DataError
from lagssm_torch.data.files import read_labelled
from lagssm_torch.data.schema import Hints
from lagssm_torch.data.sound import read_sound

APE = b"\3\0\0\0\0\0\0\0Title\0abcAPETAGEX" + bytes(range(24))


def read(path, **hints):
    return read_labelled(path, Hints(**hints))


def lengths(data):
    return [len(each.values) for each in data.series]


def test_the_default_digits_are_split_evenly():
    ((training, held_out, _),) = splits_of(images.built_in("mnist", None))
    assert (len(training), training[0].values.shape) == (4000, (784, 1))
    assert np.bincount([each.label for each in held_out]).tolist() == [100] * 10


def write_idx(folder):
    for part in ("train", "t10k"):
        pixels = struct.pack(">4I", 0x803, 4, 2, 3) + bytes(range(24))
        (folder / f"{part}-images-idx3-ubyte.gz").write_bytes(gzip.compress(pixels))
        (folder / f"{part}-labels-idx1-ubyte").write_bytes(
            struct.pack(">2I", 0x801, 4) + bytes([0, 1, 2, 1])
        )


def test_idx_files_are_read_plain_or_compressed(tmp_path):
    write_idx(tmp_path)
    training, _ = images.idx_images(tmp_path)
    assert training.sequences[1].flatten().tolist() == [6, 7, 8, 9, 10, 11]
    assert training.labels.tolist() == [0, 1, 2, 1]


@pytest.mark.parametrize("name", ["train-images-idx3-ubyte.gz", "t10k-labels-idx1-ubyte"])
@pytest.mark.parametrize("keep", [0, 5, -1])
def test_a_truncated_idx_file_is_named(name, keep, tmp_path):
    write_idx(tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:keep])
    with pytest.raises(DataError, match=f"{name} is truncated"):
        images.idx_images(tmp_path)


def test_missing_data_is_one_clear_line(tmp_path):
    result = run(
        ROOT / "examples/train.py", "--data", "fashion-mnist", "--data-dir", tmp_path, check=False
    )
    assert result.returncode == 1
    assert re.fullmatch(r"error: .*train-images-idx3-ubyte.* is missing.*\n", result.stderr)


def test_debians_package_is_offered_only_for_its_own_folder(tmp_path, monkeypatch):
    with pytest.raises(DataError, match=r"is missing\. Expected a folder with the four IDX"):
        images.idx_images(tmp_path)
    monkeypatch.setattr(images, "FASHION_MNIST", tmp_path)
    with pytest.raises(DataError, match="Install Debian's dataset-fashion-mnist"):
        images.idx_images(tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(labels=np.arange(3)), r"has 4 sequences, but labels has shape \(3,\)"),
        (dict(labels=np.array([0, 1, np.nan, 1])), "labels has NaN"),
        (dict(labels=np.zeros(4)), "needs two classes"),
        (dict(lengths=np.array([1, 2, 3, 6])), "lengths must be from 1 to 5, got 1 to 6"),
        (dict(sequences=np.where(np.eye(4, 5, 2), np.inf, 0)), "sequence 0 has infinity"),
        (dict(sequences=np.zeros(4)), "sequences must be real numbers shaped"),
        (dict(sequences=np.array([[1], [1, 2]], dtype=object)), "pad ragged sequences"),
        (dict(labels=np.array(list("abab"), dtype=object)), r"labels.astype\(str\)"),
        (dict(sequences=1e300 * np.eye(4, 5, 1)), "(beyond float32|1e\\+300 at step)"),
    ],
)
def test_a_bad_npz_is_named_with_its_cause(change, message, tmp_path):
    np.savez(
        tmp_path / "bad.npz",
        **{"sequences": np.zeros((4, 5)), "labels": np.arange(4) % 2, **change},
    )
    with pytest.raises(DataError, match=rf"bad\.npz.*{message}"):
        jobs.train(tmp_path / "bad.npz", out=tmp_path, epochs=1)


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
    soundfile.write(clips / "dog/z.flac", np.linspace(-0.5, 0.5, 50), 16000)
    data = read(clips)
    assert [each.label for each in data.series] == [0, 0, 1, 1, 1]
    assert lengths(data) == [50, 49, 48, 47, 50] and data.series[-1].rate == 16000
    waves = np.stack([each.values[:47, 0] for each in data.series])
    assert np.abs(waves - np.linspace(-0.5, 0.5, 50)[:47]).max() < 0.01


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.with_suffix(".m4a").touch(), r"z\.m4a is sound that cannot be read"),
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
    with pytest.raises(DataError, match=message):
        read(clips)


@pytest.mark.parametrize("kind", [dict(format="RF64"), dict(endian="BIG"), dict(format="WAVEX")])
def test_other_wav_containers_are_read_whole_or_refused(kind, tmp_path):
    path = tmp_path / "a.wav"
    soundfile.write(path, np.full(99, 0.25), 8000, **kind)
    assert read_sound(path)[0].flatten().tolist() == [0.25] * 99
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(DataError, match=r"a\.wav is truncated"):
        read_sound(path)


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
@pytest.mark.parametrize(("file_size", "sound_size"), [(0, 0), (36, 0), (276, 240)])
def test_a_stopped_recorders_file_is_read_whole(subtype, file_size, sound_size, tmp_path):
    path = tmp_path / "a.wav"
    soundfile.write(path, np.full(999, 0.25), 8000, subtype)
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, 4, file_size)
    struct.pack_into("<I", content, content.index(b"data") + 4, sound_size)
    path.write_bytes(content)
    assert read_sound(path)[0].flatten().tolist() == [0.25] * 999


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("tail", [b"LIST\4\0\0\0INFO", b"TAG" + 125 * b"\1", bytes(512), APE])
def test_tags_after_the_sound_are_not_sound(tail, tmp_path):
    soundfile.write(tmp_path / "a.wav", np.full(99, 0.25), 8000)
    (tmp_path / "a.wav").write_bytes((tmp_path / "a.wav").read_bytes() + tail)
    assert len(read_sound(tmp_path / "a.wav")[0]) == 99


def test_channels_that_cancel_need_a_flag(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.outer(np.sin(np.arange(99)), [0.5, -0.49]), 8000)
    with pytest.raises(DataError, match=r"a\.wav has channels that cancel.*--channel"):
        read_sound(tmp_path / "a.wav")
    assert np.allclose(read_sound(tmp_path / "a.wav", 1)[0], np.sin(np.arange(99)) / 2, atol=1e-4)


def test_24_bits_in_four_bytes_are_refused(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", np.full(99, 0.25), 8000, "PCM_32")
    path.write_bytes(path.read_bytes().replace(b"\4\0\x20\0", b"\4\0\x18\0"))
    with pytest.raises(DataError, match="24-bit samples in 4 bytes"):
        read_sound(path)


def test_linked_folders_are_followed_but_not_in_circles(clips, tmp_path_factory):
    elsewhere = tmp_path_factory.mktemp("elsewhere")
    soundfile.write(elsewhere / "e.wav", np.zeros(9), 8000)
    (clips / "cat/linked").symlink_to(elsewhere)
    (clips / "dog/more/back").symlink_to(clips)
    assert lengths(read(clips)) == [50, 49, 9, 48, 47]


def test_what_may_be_a_slip_gets_a_warning(clips):
    (clips / "bird").mkdir()
    (clips / "bird/a.xyz").touch()
    with pytest.warns(UserWarning, match="bird is left out"):
        assert read(clips).classes == ("cat", "dog")
    np.savez(clips / "a.npz", sequences=np.zeros((2, 5)), labels=[0, 1], length=[2, 3])
    with pytest.warns(UserWarning, match=r"ignoring \['length'\]"):
        assert lengths(read(clips / "a.npz")) == [5, 5]


def write_clips(folder, counts):
    """A clip's length says which folder it came from."""
    for length, (place, count) in enumerate(counts.items(), 1):
        (folder / place).mkdir(parents=True, exist_ok=True)
        for number in range(count):
            soundfile.write(folder / place / f"{number}.wav", np.zeros(length), 8000)


def parts_of(folder):
    ((*parts, _),) = splits_of(data := read(folder))
    return [sorted((data.classes[each.label], len(each.values)) for each in own) for own in parts]


@pytest.mark.parametrize("layout", ["{split}/{name}", "{name}/{split}", "{split}/{name}/take"])
@pytest.mark.parametrize("splits", [("train", "test"), ("Training", "val"), ("train_set", "dev")])
def test_the_users_own_split_is_used(splits, layout, tmp_path):
    places = [(splits[0], "bird"), (splits[0], "cat"), (splits[0], "dog"), (splits[1], "dog")]
    write_clips(tmp_path, {layout.format(split=split, name=name): 1 for split, name in places})
    assert parts_of(tmp_path) == [[("bird", 1), ("cat", 2), ("dog", 3)], [("dog", 4)]]


def test_a_test_set_beside_a_validation_set_stays_unread(tmp_path):
    write_clips(tmp_path, {"train/a": 1, "train/b": 1, "test/a": 1, "valid/b": 1})
    (tmp_path / "test/a/0.wav").write_text("not sound")
    assert parts_of(tmp_path)[1] == [("b", 4)]


@pytest.mark.parametrize(
    ("places", "names"),
    [(["car/x", "train/x"], ("car", "train")), (["train/a", "train/b"], ("a", "b"))],
)
def test_without_a_split_a_fifth_is_held_out(places, names, tmp_path):
    write_clips(tmp_path, dict.fromkeys(places, 5))
    assert (read(tmp_path).classes, *map(len, parts_of(tmp_path))) == (names, 8, 2)


@pytest.mark.parametrize(
    ("places", "message"),
    [
        (["train", "test"], r"0\.wav is in no class's subfolder"),
        (["train/a", "train/b", "test/a", "more/a"], r"more/a/0\.wav is not in SPLIT/CLASS"),
        (["train/a", "train/b", "test/c"], "held out with the label 'c', which training lacks"),
        (["val/a", "test/a"], "none named train"),
    ],
)
def test_an_unclear_split_is_refused(places, message, tmp_path):
    write_clips(tmp_path, dict.fromkeys(places, 2))
    with pytest.raises(DataError, match=message):
        jobs.train(tmp_path, out=tmp_path / ".run")


def test_one_permutation_serves_every_image_and_every_run():
    pixels = Examples(torch.arange(2 * 784.0).view(2, 784, 1), torch.zeros(2).long())
    first, second = images.permuted(pixels).sequences[..., 0]
    assert first[:4].tolist() == [693, 85, 647, 392]
    assert first.sort().values.tolist() == list(range(784))
    assert torch.equal(second, first + 784)
