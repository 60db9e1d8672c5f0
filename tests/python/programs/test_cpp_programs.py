"""Weights that move between Python and the C++ examples, which `make test` builds."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from oracle import ROOT, error, run

import lagssm_torch as lag
from lagssm_torch import cli, jobs
from lagssm_torch.classify.front import Front
from lagssm_torch.classify.network import Classifier

PROGRAMS = ROOT / "build/dev/examples/cpp"


def piped(program, argument, samples):
    text = " ".join(map(str, samples.flatten().tolist()))
    result = subprocess.run(
        [PROGRAMS / program, argument], input=text, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return np.loadtxt(result.stdout.splitlines())


def test_trained_in_cpp_runs_in_python(tmp_path):
    printed = run(PROGRAMS / "train", tmp_path / "model.pt").stdout
    assert float(printed.split()[-1]) > 0.9
    model = Classifier(1, 4, 16, [lag.LagSSMBlock(16)])
    extras = lag.load_checkpoint(model, tmp_path / "model.pt")
    assert error(model(extras["sequences"]), extras["scores"]) < 1e-5


@pytest.mark.parametrize(
    "memory",
    [
        "",
        "--warp window --basis fourier --hold foh",
        "--warp power-law --hold dirac",
        "--warp piecewise-power --basis hybrid",
        "--basis multi-resolution --learn-dt",
        "--basis laguerre --dt-range 0.01 0.5",
    ],
)
def test_trained_in_python_streams_in_cpp(tmp_path, memory):
    sequences = 3 + 2 * torch.randn(40, 60, 2)
    np.savez(tmp_path / "data.npz", sequences=sequences, labels=np.arange(40) % 3)
    flags = ["--channels", "6", "--size", "9", "--out", str(tmp_path), *memory.split()]
    cli.execute(["train", str(tmp_path / "data.npz"), *flags])
    model = jobs.load_run(tmp_path).model
    scores = piped("serve", tmp_path / "checkpoint.pt", sequences[0])
    for length in (1, 17, 60):
        assert error(scores[length - 1], model(sequences[:1, :length])[0]) < 1e-4
    lister = ["otool", "-L"] if sys.platform == "darwin" else ["ldd"]
    assert "libpython" not in run(*lister, PROGRAMS / "serve").stdout


@pytest.mark.parametrize("cause", ["pools_by_4", "front.layer"])
def test_serve_refuses_a_model_that_it_would_not_compute(cause, tmp_path):
    options = {"pool": 4} if cause == "pools_by_4" else {"front": Front(1, 1, 10, 10, 0.0)}
    model = Classifier(1, 2, 4, [lag.LagSSMBlock(4) for _ in range(2)], **options)
    lag.save_checkpoint(model, tmp_path / "model.pt", {"sizes": torch.tensor([1, 2, 2, 4, 64])})
    result = subprocess.run(
        [PROGRAMS / "serve", tmp_path / "model.pt"], input="0", capture_output=True, text=True
    )
    assert result.returncode == 1
    assert cause in result.stderr


def test_an_aotinductor_package_runs_in_cpp(tmp_path):
    model = Classifier(1, 3, 4, [lag.LagSSMBlock(4, basis=lag.bases.Legendre(8))]).eval()
    program = torch.export.export(
        model, (torch.randn(1, 20, 1),), dynamic_shapes=({1: torch.export.Dim.DYNAMIC},)
    )
    package = torch._inductor.aoti_compile_and_package(
        program, package_path=str(tmp_path / "model.pt2")
    )
    u = torch.randn(1, 150, 1)
    assert error(torch._inductor.aoti_load_package(package)(u), model(u)) < 1e-5
    assert error(piped("run_package", package, u), model(u)[0]) < 1e-4
