import gzip
import json
import re
import struct

import numpy as np
import pytest
import soundfile
import torch
import train
from classifier import data, own_data
from classifier.model import BASES, WARPS, Classifier, pooled, segment_means
from oracle import ROOT, error, run, run_on_two_ranks

import lagssm_torch as lag

SMALL = ["--channels", "8", "--depth", "1", "--size", "12", "--batch-size", "16"]


@pytest.fixture
def tones(tmp_path):
    """Two pitches in noise, at uneven lengths, padded with NaN."""
    random = np.random.default_rng(0)
    labels, lengths = np.arange(160) % 2, random.integers(30, 41, 160)
    phases = (0.3 + 0.9 * labels[:, None]) * np.arange(40) + random.uniform(0, 7, (160, 1))
    sequences = np.where(
        np.arange(40) < lengths[:, None],
        np.sin(phases) + 0.1 * random.normal(size=(160, 40)),
        np.nan,
    )
    np.savez(
        tmp_path / "tones.npz",
        sequences=sequences,
        labels=np.array(["low", "high"])[labels],
        lengths=lengths,
    )
    return ["--data", str(tmp_path / "tones.npz"), *SMALL]


def printed_accuracy(capsys):
    return float(re.findall(r"held-out accuracy ([\d.]+)%", capsys.readouterr().out)[-1])


@pytest.mark.parametrize(
    "flags",
    [
        *(["--warp", warp] for warp in WARPS),
        *(["--basis", basis] for basis in BASES),
        ["--hold", "foh"],
        ["--hold", "dirac"],
        ["--learn-dt"],
        ["--depth", "2", "--pool", "3", "--segments", "2", "--dt-range", "0.02", "0.2"],
    ],
)
def test_every_memory_and_hold_learns(flags, tones, tmp_path, capsys):
    train.main([*tones, *flags, "--epochs", "20", "--rate", "0.05", "--out", str(tmp_path)])
    assert printed_accuracy(capsys) > 90


def test_a_resumed_run_equals_an_unbroken_one(tones, tmp_path, capsys):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    train.main([*tones, "--epochs", "3", "--out", str(whole)])
    score = printed_accuracy(capsys)
    train.main([*tones, "--epochs", "3", "--out", str(broken), "--stop-after", "11"])
    assert len(lag.read_extras(broken / "checkpoint.pt")["losses"]) == 11
    train.main(["--resume", "--out", str(broken)])
    first, second = (torch.load(folder / "checkpoint.pt") for folder in (whole, broken))
    assert all(
        torch.equal(first[name], second[name]) for name in first if name.startswith("model.")
    )
    assert (broken / "curves.png").stat().st_size > 5000

    train.main(["--evaluate", "--out", str(broken)])
    assert printed_accuracy(capsys) == score
    with pytest.raises(SystemExit):
        train.main(["--resume", "--out", str(broken), "--hold", "foh"])
    assert "--hold is foh, but" in capsys.readouterr().err
    train.main([*tones, "--epochs", "1", "--out", str(broken)])
    assert torch.load(broken / "previous.pt")["checksum"] == second["checksum"]


def test_a_checkpoint_without_the_newer_flags_resumes(tones, tmp_path):
    train.main([*tones, "--epochs", "1", "--out", str(tmp_path), "--stop-after", "3"])
    flags = train.parse_flags(["--resume", "--out", str(tmp_path)])
    model = train.build_model(flags, 1, 2)
    extras = lag.load_checkpoint(model, flags.checkpoint)
    saved = json.loads(bytes(extras["flags"].tolist()))
    del saved["pool"], saved["segments"], saved["dt_range"]
    extras["flags"] = torch.tensor(list(json.dumps(saved).encode()), dtype=torch.uint8)
    lag.save_checkpoint(model, flags.checkpoint, extras)
    train.main(["--resume", "--out", str(tmp_path)])
    assert len(lag.read_extras(flags.checkpoint)["losses"]) == 8


def test_dt_range_sets_the_timescales():
    flags = train.parse_flags(["--channels", "3", "--dt-range", "0.01", "1"])
    assert train.build_model(flags, 1, 2).blocks[1].layer.dt.tolist() == pytest.approx(
        [0.01, 0.1, 1]
    )


def test_pooling_and_segments_by_hand():
    x = torch.tensor([[1.0, 2, 3, 4, 5], [2, 4, 6, 0, 0], [7, 0, 0, 0, 0]]).unsqueeze(2)
    lengths = torch.tensor([5, 3, 1])
    means, ends = pooled(x, lengths, 2)
    assert means[..., 0].tolist() == [[1.5, 3.5, 2.5], [3, 3, 0], [3.5, 0, 0]]
    assert ends.tolist() == [3, 2, 1]
    assert error(segment_means(x, lengths, 2), torch.tensor([[2, 4.5], [3, 6], [7, 0]])) < 1e-6
    assert error(segment_means(x[:1], None, 2), torch.tensor([[2, 4.5]])) < 1e-6


def test_padding_does_not_reach_a_pooled_model():
    model = Classifier(1, 3, 4, [lag.LagSSMBlock(4) for _ in range(2)], pool=4, segments=3)
    sequences, lengths = torch.randn(3, 30, 1), torch.tensor([30, 21, 2])
    for row, length, scores in zip(sequences, lengths, model(sequences, lengths), strict=True):
        assert error(scores, model(row[None, :length])[0]) < 1e-4


def test_torchrun_trains_like_one_process(tones, tmp_path):
    flags = [*tones, "--epochs", "1", "--batch-size", "21"]  # the last batch has two rows
    train.main([*flags, "--out", str(tmp_path / "one")])
    run_on_two_ranks(ROOT / "examples/train.py", *flags, "--out", tmp_path / "two")
    one, two = (torch.load(tmp_path / name / "checkpoint.pt") for name in ("one", "two"))
    for name in ("extra.losses", "model.blocks.0.layer.C", "model.head.weight"):
        torch.testing.assert_close(two[name], one[name], rtol=1e-3, atol=1e-4)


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
