"""Installs the committed tree in new environments, and runs the main job from outside it."""

import shutil

import pytest
from oracle import ROOT, run

pytestmark = pytest.mark.install
TORCH = "torch==2.13.0"
EXAMPLE_NEEDS = "matplotlib", "mlxtend", "soundfile", "tqdm"
BUILD_TOOLS = "setuptools>=77", "wheel", "cmake", "ninja", "cmeel-eigen<4", "pybind11"


@pytest.mark.parametrize("way", ["wheel from the sdist", "git", "git without isolation"])
def test_the_main_job_runs_after_installing(way, tmp_path):
    run("-m", "venv", tmp_path / "env")
    python = tmp_path / "env/bin/python"
    pip = python, "-m", "pip", "install"
    run(*pip, TORCH)
    if way == "wheel from the sdist":
        run("git", "clone", ROOT, tmp_path / "clone")
        run(*pip, "build")
        run(python, "-m", "build", "--sdist", "--outdir", tmp_path / "dist", tmp_path / "clone")
        sdist = next((tmp_path / "dist").glob("*.tar.gz"))
        run(python, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path / "dist", sdist)
        run(*pip, f"{next((tmp_path / 'dist').glob('*.whl'))}[examples]")
    elif way == "git":
        run(*pip, f"git+file://{ROOT}", *EXAMPLE_NEEDS)
    else:
        run(*pip, *BUILD_TOOLS)
        run(*pip, "--no-build-isolation", f"git+file://{ROOT}", *EXAMPLE_NEEDS)

    info = dict(
        line.split(": ")
        for line in run(python, "-m", "lagssm_torch", cwd=tmp_path).stdout.splitlines()
    )
    assert info["cmake_prefix"].startswith(str(tmp_path))
    assert run(python, "-c", "import torch; print(torch.__version__)").stdout.startswith(
        TORCH.split("==")[1]
    )
    assert list(tmp_path.glob("env/lib/*/site-packages/lagssm_torch/py.typed"))
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    printed = run(
        python, "examples/train.py", "--limit", "64", "--epochs", "1", cwd=tmp_path
    ).stdout
    assert "held-out accuracy" in printed

    if way == "wheel from the sdist":
        run(
            "cmake",
            "-S",
            "examples/cpp",
            "-B",
            "build",
            f"-DCMAKE_PREFIX_PATH={info['cmake_prefix']}",
            cwd=tmp_path,
        )
        run("cmake", "--build", "build", "--target", "train", cwd=tmp_path)
        assert float(run(tmp_path / "build/train").stdout.split()[-1]) > 0.9
