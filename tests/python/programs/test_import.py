from pathlib import Path

import pytest
import torch
from oracle import ROOT, run

import lagssm_torch as lag


def test_the_package_reports_itself():
    info = lag.build_info()
    assert f'version = "{info.version}"' in (ROOT / "pyproject.toml").read_text()
    assert lag.__version__ == info.version
    assert torch.__version__.startswith(info.torch_version)
    assert info.threads == torch.get_num_threads()
    assert "libpython" not in run("ldd", info.library).stdout


def test_another_torch_is_refused_with_both_versions_and_the_remedy():
    message = run(
        "-c", "import torch; torch.__version__ = '2.99.0'; import lagssm_torch", check=False
    ).stderr
    assert f"built for torch {lag.build_info().torch_version}, but torch 2.99.0" in message
    assert "pip install" in message


def test_there_is_one_openmp_runtime():
    mapped = {line.split()[-1] for line in Path("/proc/self/maps").read_text().splitlines()}
    assert len([path for path in mapped if "libgomp" in path and "scikit" not in path]) == 1


@pytest.mark.parametrize("name", ["avx512", "avx2", "neon", "baseline"])
def test_each_instruction_set_is_accurate(name):
    if name == lag.build_info().instruction_set:
        pytest.skip("the rest of the suite runs on it")
    tests = (
        "-m",
        "pytest",
        "-q",
        ROOT / "tests/python/test_operators.py",
        "-k",
        "2e_5 or boundaries or tiles",
    )
    result = run(*tests, check=False, LAGSSM_ISA=name)
    if "expected one that this processor has" in result.stdout + result.stderr:
        pytest.skip(f"this processor has no {name}")
    assert result.returncode == 0, result.stdout
