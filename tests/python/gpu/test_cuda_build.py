"""The build's choices for CUDA, with a stand-in for nvcc; and what a CUDA build holds."""

import re
import shutil

import pytest
import torch
from oracle import ROOT, run

import lagssm_torch as lag

CODES = {
    "11.8": "50 70 75 80 86 87 89 90",
    "12.4": "50 52 70 72 75 80 86 87 89 90",
    "12.8": "50 70 75 80 86 87 89 90 100 101 120",
    "13.0": "75 80 86 87 88 89 90 100 110 103 120 121",
}
needs_kernels = pytest.mark.skipif(
    not lag.build_info().cuda, reason="this build has no CUDA kernels"
)


def ask(folder, version, call, listed=""):
    """What a function of cmake/cuda_choices.cmake gives, or its error."""
    nvcc, script = folder / "nvcc", folder / "ask.cmake"
    nvcc.write_text(
        f'#!/bin/sh\nif [ $1 = --version ]; then echo "tools, release {version}, V{version}.9"\n'
        f'else printf "sm_%s\\n" {CODES[version]}; fi\n'
    )
    nvcc.chmod(0o755)
    script.write_text(
        f'cmake_minimum_required(VERSION 3.27)\ninclude("{ROOT}/cmake/cuda_choices.cmake")\n'
        f'{call} "{nvcc}" result)\nmessage(STATUS "${{result}}")'
    )
    result = run("cmake", "-P", script, check=False, TORCH_CUDA_ARCH_LIST=listed)
    return " ".join((result.stderr if result.returncode else result.stdout[2:]).split())


@pytest.mark.parametrize(
    ("version", "listed", "real", "virtual"),
    [
        ("12.4", "", "75 80 86 90", "75 90"),
        ("12.8", "", "75 80 86 90 100 120", "75 120"),
        ("13.0", "", "75 80 86 90 100 110 120", "75 120"),
        ("13.0", "8.9", "89", ""),
        ("13.0", "7.5;9.0a 12.0+PTX", "75 90a 120", "120"),
        ("12.4", "5.2 Volta 7.0 Ampere 12.0+PTX", "80 86", "86"),
    ],
)
def test_architectures(tmp_path, version, listed, real, virtual):
    expected = [f"{n}-real" for n in real.split()] + [f"{n}-virtual" for n in virtual.split()]
    assert ask(tmp_path, version, "lagssm_cuda_architectures(", listed).split(";") == expected


@pytest.mark.parametrize("listed", ["7.0", "sm_80"])
def test_a_list_with_nothing_to_build_is_refused(tmp_path, listed):
    answer = ask(tmp_path, "12.4", "lagssm_cuda_architectures(", listed)
    assert "TORCH_CUDA_ARCH_LIST must" in answer and f"got '{listed}'" in answer


@pytest.mark.parametrize(
    ("version", "runtime", "obstacle"),
    [
        ("12.4", "libcudart.so.12", "^$"),
        ("13.0", "libcudart-45e7f3ed.so.12", "of CUDA 13.0, but torch was built with CUDA 12"),
        ("11.8", "libcudart.so.11.0", "needs 12 or later"),
        ("12.4", None, "has no CUDA"),
    ],
)
def test_nvcc_must_match_torch(tmp_path, version, runtime, obstacle):
    if runtime:
        (tmp_path / "lib").mkdir()
        (tmp_path / "lib/libc10_cuda.so").write_bytes(f"\0libc10.so\0{runtime}\0".encode())
    assert re.search(obstacle, ask(tmp_path, version, f'lagssm_cuda_obstacle("{tmp_path}"'))


def test_learned_timescales_stay_out_of_cuda_graphs():
    assert torch.Tag.cudagraph_unsafe in torch.ops.lagssm._flow.default.tags
    assert torch.Tag.cudagraph_unsafe not in torch.ops.lagssm.ssm.default.tags


@needs_kernels
@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
def test_kernels_have_no_atomics_and_float64_only_where_it_is_meant(tmp_path):
    folders = [ROOT / "csrc", f"{torch.__path__[0]}/include"]
    source, ptx = ROOT / "csrc/lagssm/cuda/launch.cu", tmp_path / "launch.ptx"
    run(
        "nvcc", "-std=c++20", "-ptx", "-arch=sm_75", *(f"-I{x}" for x in folders), source, "-o", ptx
    )
    text = ptx.read_text()
    assert not re.search(r"\s(atom|red)\.", text)  # bar.red is a barrier
    named = (
        (re.match(r"\w+kernelIf(?:Li4E)?EE\w+?\d+([A-Za-z]+)IT_", body), body)
        for body in re.split(r"\.(?:entry|func) ", text)
    )
    kernels = {name[1]: body for name, body in named if name}
    precise = {
        name for name, body in kernels.items() if re.search(r"(fma|add|sub|mul)\S*\.f64", body)
    }
    assert len(kernels) == 24
    # Those for few states take A - I, or change their basis, in float64, once for each chunk.
    assert precise == {"BuildTables", "Step", "Legs"} | {
        name for name in kernels if re.match("Few|Adaptive", name)
    }
    assert not re.search(r"(div|sqrt|rcp)\S*\.f64", kernels["Legs"])


@needs_kernels
def test_the_sync_debug_mode_is_shared_with_torch():
    def states(*flags):
        listed = run("nm", "-C", "--defined-only", *flags, lag.build_info().library).stdout
        return {
            line.split(maxsplit=2)[2] for line in listed.splitlines() if "::warning_state_" in line
        }

    assert states() == states("-D")
