"""Installs the committed tree in new environments. The user's torch must stay as it is."""

import os
import shlex
import shutil
import sys
from pathlib import Path

import pytest
import soundfile
from oracle import ROOT, run

TORCH = "torch==2.13.0"
BUILD_TOOLS = "setuptools>=77", "wheel", "cmake", "ninja", "cmeel-eigen<4", "cmeel-zlib"
UV = Path(sys.executable).with_name("uv")
WORKS = (
    "import torch, lagssm_torch as lag; lag.LagSSMBlock(2)(torch.ones(1, 9, 2))[0].sum().backward()"
)


class Environment:
    """A new virtual environment, not activated, beside a clone of the project."""

    def __init__(self, folder, *options):
        self.folder, self.source, self.python = folder, folder / "clone", folder / "env/bin/python"
        run("-m", "venv", *options, folder / "env")
        run("git", "clone", ROOT, self.source)
        outside = [entry for entry in os.get_exec_path() if not entry.startswith(sys.prefix)]
        # Unoptimised, these builds take half the time.
        self.variables = dict(PATH=os.pathsep.join(outside), CMAKE_BUILD_TYPE="None")
        self.variables |= dict(PYTHONUSERBASE=str(folder / "user"), VIRTUAL_ENV="")
        self.variables |= dict(UV_CACHE_DIR=str(folder / "cache"), UV_SYSTEM_CERTS="1")

    def run(self, *command, **options):
        return run(*command, cwd=self.folder, **self.variables | options)

    def pip(self, *arguments, **options):
        return self.run(self.python, "-m", "pip", *arguments, **options)

    def uv_install(self, **options):
        return self.run(UV, "pip", "install", "--python", self.python, self.source, **options)

    def torch(self):
        """Its version, and when it was put in place."""
        code = "import os, torch; print(torch.__version__, os.stat(torch.__file__).st_ctime_ns)"
        return self.run(self.python, "-c", code).stdout


def check_the_command(env):
    """Outside any checkout."""
    lagssm = env.python.with_name("lagssm")
    shutil.copy(ROOT / "examples/tones.csv", env.folder)
    assert "held-out accuracy 100" in env.run(lagssm, "train", "tones.csv", "--out", "run").stdout
    assert env.run(lagssm, "predict", "run", "tones.csv").stdout.split()[1] == "falling"
    assert "flash: " in env.run(lagssm, "export", "run", "tones.h").stdout
    env.run(lagssm, "capture", "--steps", "20", "--out", "amp")
    env.run(lagssm, "run", "amp/effect.lagssm", "amp/held-out-dry.wav", "out.wav")
    played, wanted = (
        soundfile.read(env.folder / name)[0] for name in ("out.wav", "amp/imitated.wav")
    )
    assert played.any() and (played == wanted).all()


def by_pip(env):
    env.pip("install", "--force-reinstall", f"git+file://{env.source}")
    said = env.run(env.python.with_name("lagssm"), "train", "a.csv", check=False).stderr
    env.pip(*shlex.split(said.partition(": pip ")[2]))  # as it advises
    check_the_command(env)


def by_pip_without_isolation(env):
    env.pip("install", *BUILD_TOOLS)
    env.pip("install", "--no-build-isolation", env.source)


def by_pip_user(env):
    env.pip("install", "--user", env.source)


def by_pip_editable(env):
    env.pip("install", "-e", env.source)


def by_uv(env):
    refusal = env.uv_install(check=False).stderr
    assert "LAGSSM_TORCH_ROOT=" in refusal
    env.uv_install(PATH=os.pathsep.join([str(env.python.parent), env.variables["PATH"]]))


@pytest.mark.install
@pytest.mark.parametrize(
    "install", [by_pip, by_pip_without_isolation, by_pip_user, by_pip_editable, by_uv]
)
def test_the_users_torch_stays(install, tmp_path):
    for_user = install is by_pip_user
    env = Environment(tmp_path, *["--system-site-packages"] * for_user)
    if for_user:  # or the environment's own would hide the newer one that torch needs
        env.pip("uninstall", "--yes", "setuptools")
    env.pip("install", "--no-compile", *["--user"] * for_user, TORCH)
    before = env.torch()
    install(env)
    assert env.torch() == before
    env.run(env.python, "-c", WORKS)


def test_with_no_torch_the_build_says_what_to_run(tmp_path):
    env = Environment(tmp_path)
    before = env.pip("freeze").stdout
    for result in (
        env.pip("install", env.source, check=False),
        env.pip("install", "-e", env.source, check=False),
        env.uv_install(check=False),
    ):
        assert result.returncode != 0
        assert "pip install torch" in result.stderr
    assert env.pip("freeze").stdout == before


@pytest.mark.install
def test_a_wheel_from_the_sdist_runs_the_examples(tmp_path):
    env = Environment(tmp_path)
    env.pip("install", "--no-compile", TORCH, "build")
    (torch_root,) = tmp_path.glob("env/lib/*/site-packages/torch")
    options = dict(LAGSSM_TORCH_ROOT=str(torch_root), CMAKE_BUILD_TYPE="Release")
    env.run(env.python, "-m", "build", "--outdir", "dist", env.source, **options)
    env.pip("install", f"{next(tmp_path.glob('dist/*.whl'))}[examples]")

    lines = env.run(env.python, "-m", "lagssm_torch").stdout.splitlines()
    prefix = dict(line.split(": ") for line in lines)["cmake_prefix"]
    assert prefix.startswith(str(tmp_path / "env"))
    assert Path(prefix, "py.typed").exists()
    check_the_command(env)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    printed = env.run(env.python, "examples/train.py", "--limit", "64", "--epochs", "1").stdout
    assert "held-out accuracy" in printed

    run("cmake", "-S", "examples/cpp", "-B", "build", f"-DCMAKE_PREFIX_PATH={prefix}", cwd=tmp_path)
    run("cmake", "--build", "build", "--target", "train", cwd=tmp_path)
    assert float(run(tmp_path / "build/train").stdout.split()[-1]) > 0.9
