import re
import sys
from pathlib import Path

import pytest
import torch
from oracle import ROOT, run

import lagssm_torch as lag

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads an ELF file")


def test_the_package_reports_itself():
    info = lag.build_info()
    assert f'version = "{info.version}"' in (ROOT / "pyproject.toml").read_text()
    assert lag.__version__ == info.version
    assert torch.__version__.startswith(info.torch_version)
    assert info.threads == torch.get_num_threads()


def test_another_torch_is_refused_with_both_versions_and_the_remedy():
    message = run(
        "-c", "import torch; torch.__version__ = '2.99.0'; import lagssm_torch", check=False
    ).stderr
    assert f"built for torch {lag.build_info().torch_version}, but torch 2.99.0" in message
    assert "pip install" in message


@on_linux
def test_the_library_needs_no_python_and_no_openmp_of_its_own():
    library = lag.build_info().library
    assert "libpython" not in run("ldd", library).stdout
    assert "omp" not in run("readelf", "--dynamic", library).stdout


@on_linux
def test_there_is_one_openmp_runtime():
    mapped = {line.split()[-1] for line in Path("/proc/self/maps").read_text().splitlines()}
    assert len([path for path in mapped if "libgomp" in path and "scikit" not in path]) == 1


@on_linux
def test_only_what_is_public_is_exported():
    listed = run("nm", "-DC", "--defined-only", lag.build_info().library).stdout.splitlines()
    names = [line.split(maxsplit=2)[2].partition("(")[0] for line in listed]
    assert "lagssm::ssm" in names
    assert [name for name in names if "lagssm::" not in name and "warning_state" not in name] == []
    private = re.compile(r"\b(cpu|cuda|ops)::|LagIntegral|gauss_legendre")
    assert list(filter(private.search, names)) == []


def test_only_public_headers_are_installed():
    include, reached, waiting = (
        lag.build_info().cmake_prefix / "include",
        set(),
        ["lagssm/lagssm.h"],
    )
    while waiting:
        reached.add(header := waiting.pop())
        waiting += set(re.findall(r'#include "(.*)"', (include / header).read_text())) - reached
    installed = {str(path.relative_to(include)) for path in include.rglob("*.h")}
    assert {name for name in installed if "third_party" not in name} == reached


@pytest.mark.parametrize("place", ["headeronly", "csrc/api/include/torch"])
def test_cmake_refuses_a_torch_below_the_floor(place, tmp_path):
    (tmp_path / "include/torch" / place).mkdir(parents=True)
    (tmp_path / "include/torch" / place / "version.h").write_text(
        "#define TORCH_VERSION_MAJOR 2\n#define TORCH_VERSION_MINOR 8\n"
    )
    result = run(
        "cmake",
        "-S",
        ROOT,
        "-B",
        tmp_path / "build",
        f"-DLAGSSM_TORCH_ROOT={tmp_path}",
        check=False,
    )
    assert "needs torch 2.9 or later, but found 2.8" in " ".join(result.stderr.split())


@pytest.mark.parametrize("name", ["avx512", "avx2", "neon", "baseline"])
def test_each_instruction_set_is_accurate(name):
    if name == lag.build_info().instruction_set:
        pytest.skip("the rest of the suite runs on it")
    tests = (
        "-m",
        "pytest",
        "-q",
        ROOT / "tests/python/operators/test_operators.py",
        ROOT / "tests/python/operators/test_few_states.py",
        ROOT / "tests/python/operators/test_pooled.py",
        ROOT / "tests/python/operators/test_states_in_and_out.py",
        "-k",
        "2e_5 or boundaries or tiles or few_states or pooled_statistics or "
        "(states_in_and_out and not long)",
    )
    result = run(*tests, check=False, LAGSSM_ISA=name)
    if "expected one that this processor has" in result.stdout + result.stderr:
        pytest.skip(f"this processor has no {name}")
    assert result.returncode == 0, result.stdout
