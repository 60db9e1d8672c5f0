"""The command itself, and the folder of a run."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from oracle import run
from samples import NETWORK, accuracy_in, tones

import lagssm_torch as lag
from lagssm_torch import _runs, jobs
from lagssm_torch.classify import loop
from lagssm_torch.classify.recipe import epochs_for


@pytest.fixture
def data(tmp_path):
    X, labels = tones()
    np.savez(tmp_path / "a.npz", sequences=X, labels=labels)
    return tmp_path / "a.npz"


def checksum(path):
    return int(torch.load(path)["checksum"])


@pytest.mark.parametrize("command", ["train", "predict", "capture", "run", "export", "check"])
def test_help_fits_a_terminal(command, lagssm, capsys):
    with pytest.raises(SystemExit, match="0"):
        lagssm(command, "--help")
    text = capsys.readouterr().out
    assert text.startswith(f"usage: lagssm {command}") and "default" in text
    assert max(map(len, text.splitlines())) <= 100 and len(text.splitlines()) < 90


@pytest.mark.parametrize("name", ["gpu", "cuda:99", "meta"])
def test_a_device_that_is_not_there_is_one_clear_line(name, lagssm, capsys):
    with pytest.raises(SystemExit):
        lagssm("train", "--device", name)
    assert f"--device: cannot compute on '{name}'" in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize("option", [{"epochs": 3}, {"learn_dt": True}, {"stop_after": 1}])
def test_the_estimator_refuses_the_networks_flags(option, data, tmp_path):
    with pytest.raises(ValueError, match="is for --model network"):
        jobs.train(data, model="estimator", out=tmp_path, **option)


def test_python_gets_the_same_checks(data):
    with pytest.raises(TypeError, match="got the option 'epoch'"):
        jobs.train(data, epoch=3)
    with pytest.raises(ValueError, match=r"--epochs: expected a whole number from 1 up, got 2\.5"):
        jobs.train(data, epochs=2.5)


def test_a_missing_extra_is_named_with_its_command(data):
    code = "import sys; sys.modules['polars'] = None; from lagssm_torch import cli; "
    code += f"cli.main(['train', '{data}'])"
    said = run("-c", code, check=False, cwd=data.parent).stderr
    assert said.startswith("error: this needs polars") and "pip install" in said
    assert said.count("\n") == 1


def test_the_defaults_take_enough_steps_on_fifty_series(lagssm, data, tmp_path):
    assert accuracy_in(lagssm("train", data, "--out", tmp_path)) == 100
    assert len(lag.read_extras(tmp_path / "checkpoint.pt")["losses"]) == 300
    assert epochs_for("", 5000, 32) == 7


def test_a_seed_gives_one_checkpoint_and_a_new_run_keeps_the_last(data, tmp_path):
    sums = []
    for seed in (1, 1, 2):
        jobs.train(data, model="estimator", seed=seed, out=tmp_path)
        sums.append(checksum(tmp_path / "checkpoint.pt"))
    assert sums[0] == sums[1] == checksum(tmp_path / "previous.pt") != sums[2]


@pytest.mark.parametrize(
    "job",
    [lambda out: jobs.train("absent", out=out), lambda out: jobs.capture(dry="absent", out=out)],
)
def test_out_is_checked_before_the_work(job, data):
    with pytest.raises(OSError, match="--out must be a folder that can be written"):
        job(data / "inside")


def test_a_failed_write_leaves_the_last_run_in_place(data, tmp_path, monkeypatch):
    jobs.train(data, model="estimator", out=tmp_path)
    before = checksum(tmp_path / "checkpoint.pt")
    monkeypatch.setattr(
        _runs, "save_checkpoint", lambda *_: os.write(os.open("/dev/full", 1), b"x")
    )
    with pytest.raises(OSError, match="No space"):
        jobs.train(data, model="estimator", seed=1, out=tmp_path)
    assert checksum(tmp_path / "checkpoint.pt") == before


def test_ctrl_c_saves_and_resume_goes_on_exactly(lagssm, data, tmp_path, monkeypatch):
    flags, step = [data, *NETWORK, "--epochs", 5], loop.Run._step
    lagssm("train", *flags, "--out", tmp_path / "whole")

    def interrupted(self, rows):
        if len(self.losses) == 3:
            signal.raise_signal(signal.SIGINT)
        return step(self, rows)

    monkeypatch.setattr(loop.Run, "_step", interrupted)
    with pytest.raises(KeyboardInterrupt, match="--resume"):
        lagssm("train", *flags, "--out", tmp_path)
    assert len(lag.read_extras(tmp_path / "checkpoint.pt")["losses"]) == 4
    resumed = jobs.train(resume=True, out=tmp_path).model.state_dict()
    torch.testing.assert_close(
        resumed, jobs.load_run(tmp_path / "whole").model.state_dict(), rtol=0, atol=0
    )


def test_a_log_gets_no_bars(data, tmp_path):
    command = [sys.executable, "-m", "lagssm_torch", "train", data, *NETWORK, "--out", tmp_path]
    said = subprocess.check_output(command, stderr=subprocess.STDOUT)
    assert b"held-out accuracy" in said and b"\r" not in said and b"\x1b" not in said
