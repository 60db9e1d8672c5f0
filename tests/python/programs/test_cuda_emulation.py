"""The CUDA kernels under Python, by way of the copy of the library in tests/cpp/emulation."""

import json
import re
import shutil
import sys
from pathlib import Path

import pytest
from oracle import ROOT, run

import lagssm_torch as lag

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the emulation needs Linux")

# Those with `device` that reach our kernels.
FILES = "operators carried_state varying_steps outputs_alone module transforms training_tools"


def python_with(library, tmp_path_factory):
    site, package = tmp_path_factory.mktemp("site"), Path(lag.__file__).parent
    shutil.copytree(package, site / package.name, ignore=shutil.ignore_patterns("include"))
    shutil.copy(
        ROOT / "build/dev/tests/cpp/emulation" / library / "liblagssm.so",
        site / package.name / "lib",
    )
    path = f"{site}:{ROOT}/benchmarks"
    return lambda *command: run("-P", *command, cwd=ROOT, PYTHONPATH=path).stdout


@pytest.fixture(scope="module")
def emulated(tmp_path_factory):
    return python_with("emulated", tmp_path_factory)


@pytest.fixture(scope="module")
def counted(tmp_path_factory):
    return python_with("counted", tmp_path_factory)


@pytest.mark.parametrize("name", FILES.split())
def test_the_device_tests_pass(emulated, name):
    (path,) = ROOT.glob(f"tests/python/*/test_{name}.py")
    printed = emulated("-m", "pytest", "-q", "--emulated", path)
    assert re.search(r"\d+ passed", printed) and "skipped" not in printed


@pytest.mark.parametrize(
    "call", ["32 128 1024", pytest.param("8 256 16384", marks=pytest.mark.large)]
)
def test_launches_and_traffic(counted, call):
    passes = json.loads(counted("benchmarks/cuda_counts.py", *call.split(), "--json"))
    for name, most_launches, least, most in (("forward", 8, 2, 6), ("backward", 16, 3, 12)):
        names, traffic, _ = zip(*passes[name], strict=True)
        assert len(names) <= most_launches
        assert least < sum(traffic) <= most
        assert all(each.endswith("<float>") for each in names)
        assert traffic[names.index("BuildTables<float>")] < 1e-4  # which has all the float64 work


BACKWARD_WITH_STEPS = """
import torch, lagssm_torch as lag
from torch.profiler import profile

layer, u = lag.LagSSMLayer(8, dt=0.01), torch.randn(1, 1024, 8, requires_grad=True)
steps = torch.rand(1, 1024, requires_grad=True)
y, _ = layer(u, steps=steps)
with profile(profile_memory=True) as calls:
    y.backward(u.detach())
print(sum(max(event.self_cpu_memory_usage, 0) for event in calls.events()) / u.nbytes)
"""


def test_outputs_alone_take_the_same_kernels(counted):
    with_state, without = (
        json.loads(counted("benchmarks/cuda_counts.py", "2", "16", "256", "--json", *flags))
        for flags in ([], ["--no-state"])
    )
    for name in ("forward", "backward"):
        assert [each[0] for each in without[name]] == [each[0] for each in with_state[name]]


def test_backward_with_steps_allocates_under_20_inputs(emulated):
    assert 1 < float(emulated("-c", BACKWARD_WITH_STEPS)) < 20


EVERY_BACKWARD = """
import torch, lagssm_torch as lag

layer, u = lag.LagSSMLayer(2), torch.randn(1, 130, 2)
with torch.profiler.profile() as calls:
    layer(u, steps=torch.ones(1, 130, requires_grad=True))[0].sum().backward()
    A, B = layer.A.clone().requires_grad_(), layer.B.clone().requires_grad_()
    y, last = torch.ops.lagssm.ssm(u, A, B, layer.C)
    (y.sum() + last.sum() + torch.ops.lagssm.states(u, A, B).sum()).backward()
print(*{event.name for event in calls.events()})
"""


def test_no_product_goes_to_blas(emulated):
    calls = emulated("-c", EVERY_BACKWARD)
    assert "lagssm::_run_backward" in calls
    assert not re.search(r"aten::\w*(mm|mv|matmul|dot)\b", calls)


def test_the_check_passes(emulated):
    printed = emulated("-m", "lagssm_torch", "--check", "--shape", "2", "8", "200")
    assert "17 passed, 0 failed" in printed
