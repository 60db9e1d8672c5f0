"""train.py on a few series, with the estimator and with the network."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
import train

import lagssm_torch as lag
from lagssm_torch.data.dataset import DataError

NETWORK = ["--model", "network", "--channels", "8", "--depth", "1", "--size", "12"]


def tones(count=50, length=40, seed=0):
    random = np.random.default_rng(seed)
    labels = np.arange(count) % 2
    phases = (0.3 + 0.9 * labels[:, None]) * np.arange(length) + random.uniform(0, 7, (count, 1))
    return np.sin(phases) + 0.1 * random.normal(size=phases.shape), labels


def in_long_form(X, labels):
    rows = [(f"s{i}", t / 2, x, labels[i]) for i, row in enumerate(X) for t, x in enumerate(row)]
    return pd.DataFrame(rows, columns=["id", "time", "y", "label"])


@pytest.fixture
def main(tmp_path, capsys):
    def printed(*arguments):
        train.main([*map(str, arguments), "--out", str(tmp_path / "run")])
        return capsys.readouterr().out

    return printed


def accuracy_in(printed):
    return float(re.findall(r"held-out accuracy ([\d.]+)%", printed)[-1])


def labels_in(printed):
    return [int(line.split("\t")[1]) for line in printed.splitlines()]


@pytest.mark.parametrize("flags", [[], NETWORK])
def test_a_table_trains_scores_and_labels_files_of_any_form(flags, main, tmp_path):
    X, labels = tones()
    X[3, 7], X[4, 30:] = np.nan, np.nan
    np.savetxt(tmp_path / "a.csv", np.column_stack([labels, X]), delimiter=",")
    printed = main("--data", tmp_path / "a.csv", *flags)
    assert "40 series to train on and 10 to hold out: 30 to 40 steps, each with 1 feat" in printed
    assert accuracy_in(printed) == accuracy_in(main("--evaluate")) == 100
    assert ("losses" in lag.read_extras(tmp_path / "run/checkpoint.pt")) == bool(flags)

    (tmp_path / "a.csv").unlink()
    new, wanted = tones(6, seed=1)
    np.savetxt(tmp_path / "bare.tsv", new, delimiter="\t")
    np.savetxt(tmp_path / "labelled.csv", np.column_stack([wanted, new]), delimiter=",")
    in_long_form(new, wanted).rename(columns={"y": "x"}).to_csv(tmp_path / "long.csv")
    (tmp_path / "a.ts").write_text("@data\n" + "\n".join(",".join(map(str, row)) for row in new))
    np.savez(tmp_path / "a.npz", sequences=new)
    names = ["bare.tsv", "labelled.csv", "long.csv", "a.ts", "a.npz"]
    printed = main("--predict", *(tmp_path / name for name in names))
    assert labels_in(printed) == 5 * wanted.tolist()
    sources, _, probabilities = zip(*map(str.split, printed.splitlines()), strict=True)
    assert probabilities == 5 * probabilities[:6]
    assert sources[13] == f"{tmp_path}/long.csv[s1]"


def test_the_estimator_keeps_time_stamps_in_its_checkpoint(main, tmp_path):
    in_long_form(*tones()).sample(frac=0.8, random_state=0).to_csv(tmp_path / "a.csv")
    assert "1 feature (y) and a time" in main("--data", tmp_path / "a.csv")
    new, wanted = tones(6, seed=1)
    in_long_form(new, wanted).drop(columns="label").to_csv(tmp_path / "timed.csv")
    np.savez(tmp_path / "untimed.npz", sequences=new)
    printed = main("--predict", tmp_path / "timed.csv", tmp_path / "untimed.npz")
    assert labels_in(printed) == 2 * wanted.tolist()
    with pytest.warns(UserWarning, match="uses only their order"):
        main("--data", tmp_path / "a.csv", *NETWORK, "--epochs", 1)
    assert "bank.A" in lag.read_extras(tmp_path / "run/previous.pt")


def test_the_same_seed_gives_the_same_checkpoint(main, tmp_path):
    X, labels = tones()
    np.savez(tmp_path / "a.npz", sequences=X, labels=labels)
    sums = []
    for seed in (1, 1, 2):
        main("--data", tmp_path / "a.npz", "--model", "estimator", "--seed", seed)
        sums.append(torch.load(tmp_path / "run/checkpoint.pt")["checksum"])
    assert sums[0] == sums[1] != sums[2]


@pytest.mark.parametrize("flag", [["--epochs", "3"], ["--learn-dt"], ["--stop-after", "1"]])
def test_the_estimator_refuses_the_networks_flags(flag, capsys):
    with pytest.raises(SystemExit):
        train.parse_flags(["--data", "a.csv", *flag])
    assert f"{flag[0]} is for --model network" in capsys.readouterr().err


def test_the_defaults_take_enough_steps_on_fifty_series(main, tmp_path):
    X, labels = tones()
    np.savez(tmp_path / "a.npz", sequences=X, labels=labels)
    assert accuracy_in(main("--data", tmp_path / "a.npz")) == 100
    assert len(lag.read_extras(tmp_path / "run/checkpoint.pt")["losses"]) == 300
    assert train.parse_flags(["--limit", "50"]).epochs == train.epochs_for(5000, 32) == 7


def test_aeons_layout_must_be_named(main, tmp_path):
    X, labels = tones(40, 100)
    np.savez(tmp_path / "a.npz", sequences=np.stack(6 * [X], 1), labels=labels)
    flags = "--data", tmp_path / "a.npz", *NETWORK, "--epochs", 100
    with pytest.raises(SystemExit, match="6 steps of 100 features.* --layout features-first"):
        main(*flags)
    printed = main(*flags, "--layout", "features-first")
    assert "100 steps, each with 6 features" in printed
    assert labels_in(main("--predict", tmp_path / "a.npz")) == labels.tolist()


def test_rows_padded_with_nan_are_shorter_rows(main, tmp_path):
    X, labels = tones()
    X[0, 25:] = np.nan
    np.savez(tmp_path / "a.npz", sequences=X, labels=labels)
    assert "25 to 40 steps" in main("--data", tmp_path / "a.npz", *NETWORK, "--epochs", 1)
    X[1, 5] = np.nan
    np.savez(tmp_path / "a.npz", sequences=X, labels=labels)
    with pytest.raises(DataError, match="at step 5; --model estimator takes missing values"):
        main("--data", tmp_path / "a.npz")
    assert accuracy_in(main("--data", tmp_path / "a.npz", "--model", "estimator")) == 100
