"""The networks of `lagssm train` for whole series."""

import json

import numpy as np
import pytest
import torch
from oracle import ROOT, error, loop, run_on_two_ranks
from samples import accuracy_in

import lagssm_torch as lag
from lagssm_torch import jobs
from lagssm_torch.classify.building import ONE_READ, build_network
from lagssm_torch.classify.front import Front
from lagssm_torch.classify.network import BASES, WARPS, Classifier, pooled, segment_means
from lagssm_torch.classify.recipe import Recipe, recipe_for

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


@pytest.mark.parametrize(
    "flags",
    [
        *(["--warp", warp] for warp in WARPS),
        *(["--basis", basis] for basis in BASES),
        ["--hold", "foh"],
        ["--hold", "dirac"],
        ["--learn-dt"],
        ["--warp", "window", "--learn-dt"],
        ["--carrier", "linear"],
        [
            "--carrier",
            "mel",
            "--learn-carrier",
            "--learn-dt",
            "--depth",
            "2",
        ],
        ["--depth", "2", "--pool", "3", "--segments", "2", "--dt-range", "0.02", "0.2"],
        ["--front-size", "24", "--front-stride", "10", "--dropout", "0.05", "--smoothing", "0.1"],
    ],
)
def test_every_memory_and_hold_learns(flags, tones, tmp_path, lagssm):
    printed = lagssm("train", *tones, *flags, "--epochs", "20", "--rate", "0.05", "--out", tmp_path)
    assert accuracy_in(printed) > 90


@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--dropout", "0.3", "--front-size", "8", "--front-dropout", "0.3"],
        ["--carrier", "logarithmic", "--learn-carrier"],
    ],
)
def test_a_resumed_run_equals_an_unbroken_one(flags, tones, tmp_path, lagssm):
    tones = [*tones, *flags]
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    printed = lagssm("train", *tones, "--epochs", "3", "--out", whole)
    score = accuracy_in(printed)
    lagssm("train", *tones, "--epochs", "3", "--out", broken, "--stop-after", "11")
    assert len(lag.read_extras(broken / "checkpoint.pt")["losses"]) == 11
    lagssm("train", "--resume", "--out", broken)
    first, second = (torch.load(folder / "checkpoint.pt") for folder in (whole, broken))
    assert all(
        torch.equal(first[name], second[name]) for name in first if name.startswith("model.")
    )
    assert (broken / "curves.png").stat().st_size > 5000

    printed = lagssm("train", "--evaluate", "--out", broken)
    assert accuracy_in(printed) == score
    with pytest.raises(ValueError, match="--hold is foh, but"):
        lagssm("train", "--resume", "--out", broken, "--hold", "foh")
    lagssm("train", *tones, "--epochs", "1", "--out", broken)
    assert torch.load(broken / "previous.pt")["checksum"] == second["checksum"]


def test_a_checkpoint_without_the_newer_flags_resumes(tones, tmp_path, lagssm):
    lagssm("train", *tones, "--epochs", "1", "--out", tmp_path, "--stop-after", "3")
    model, path = jobs.load_run(tmp_path).model, tmp_path / "checkpoint.pt"
    extras = lag.read_extras(path)
    saved = json.loads(bytes(extras["flags"].tolist()))
    del saved["pool"], saved["segments"], saved["dt_range"]
    extras["flags"] = torch.tensor(list(json.dumps(saved).encode()), dtype=torch.uint8)
    lag.save_checkpoint(model, path, extras)
    lagssm("train", "--resume", "--out", tmp_path)
    assert len(lag.read_extras(path)["losses"]) == 8


def test_dt_range_sets_the_timescales():
    model = build_network(Recipe(channels=3, dt_range=(0.01, 1)), 1, 2)
    assert model.blocks[1].layer.dt.tolist() == pytest.approx([0.01, 0.1, 1])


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


@pytest.mark.parametrize("stride", [7, ONE_READ])
def test_the_front_gives_the_states_of_the_loop(stride):
    front, u, lengths = Front(2, 6, 30, stride, 0.0), torch.randn(2, 30, 2), torch.tensor([30, 9])
    states = loop(u, front.layer.A, front.layer.B)[2].flatten(2) * 30**0.5
    read, counts = front(u, lengths)
    for row, end in enumerate(lengths.tolist()):
        times = [*range(stride - 1, end - 1, stride), end - 1]
        assert error(read[row, : counts[row]], states[row, times]) < 2e-5


def test_labelling_with_a_front_drops_nothing(tones, tmp_path, lagssm):
    out = ["--out", tmp_path]
    lagssm("train", *tones, *out, "--front-size", "24", "--front-dropout", "0.5", "--epochs", "1")
    printed = lagssm("train", *out, "--predict", tones[1], tones[1])
    lines = printed.splitlines()
    assert len(lines) == 320
    assert lines[:160] == lines[160:]


def test_permuted_digits_train_with_their_own_defaults(tmp_path, lagssm):
    flags = ["--data", "permuted-mnist", "--epochs", "2", "--front-size", "256", "--channels", "64"]
    printed = lagssm("train", *flags, "--batch-size", "64", "--out", tmp_path)
    assert accuracy_in(printed) > 75
    assert jobs.load_run(tmp_path).recipe.smoothing == 0.1
    assert recipe_for("fashion-mnist", {}).epochs == 1


def test_torchrun_trains_like_one_process(tones, tmp_path, lagssm):
    flags = [*tones, "--epochs", "1", "--batch-size", "21"]  # the last batch has two rows
    lagssm("train", *flags, "--out", tmp_path / "one")
    run_on_two_ranks(ROOT / "examples/train.py", *flags, "--out", tmp_path / "two")
    one, two = (torch.load(tmp_path / name / "checkpoint.pt") for name in ("one", "two"))
    for name in ("extra.losses", "model.blocks.0.layer.C", "model.head.weight"):
        torch.testing.assert_close(two[name], one[name], rtol=1e-3, atol=1e-4)
