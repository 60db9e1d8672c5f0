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
FILES = """operators carried_state varying_steps outputs_alone module transforms training_tools
resets bidirectional carriers narrow_bands adaptive_steps"""


def python_with(library, tmp_path_factory):
    site, package = tmp_path_factory.mktemp("site"), Path(lag.__file__).parent
    shutil.copytree(package, site / package.name, ignore=shutil.ignore_patterns("include"))
    shutil.copy(
        ROOT / "build/dev/tests/cpp/emulation" / library / "liblagssm.so",
        site / package.name / "lib",
    )
    path = f"{site}:{ROOT}/benchmarks"
    return lambda *command, **more: run("-P", *command, cwd=ROOT, PYTHONPATH=path, **more).stdout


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
        names, traffic, *_ = zip(*passes[name], strict=True)
        assert len(names) <= most_launches
        assert least < sum(traffic) <= most
        assert all(each.endswith("<float>") for each in names)
        building = [own for name, own, *_ in passes[name] if name == "BuildTables<float>"]
        assert 0 < sum(building) < 1e-4  # which has all the float64 work


@pytest.mark.parametrize("layer", ["few", "resets", "learn-dt", "carriers"])
def test_launches_and_traffic_with_four_states(counted, layer):
    command = "benchmarks/cuda_counts.py", "8", "64", "1024", "--json", "--layer", layer
    passes = json.loads(counted(*command, "--multiprocessors", "8"))  # few enough for long chunks
    for name, most_launches, least, most in (("forward", 4, 2, 3.5), ("backward", 6, 3, 6)):
        names, traffic, *_ = zip(*passes[name], strict=True)
        assert len(names) <= most_launches
        assert least < sum(traffic) <= most


@pytest.mark.parametrize("layout", [[], ["--time-inner"]])
@pytest.mark.parametrize("layer", ["few", "carriers"])
def test_four_states_are_coalesced_and_vectorised_in_either_layout(counted, layer, layout):
    command = "benchmarks/cuda_counts.py", "4", "128", "1024", "--json", "--layer", layer, *layout
    passes = json.loads(counted(*command, "--by-warp", "--multiprocessors", "8"))
    (outputs,) = [each for each in passes["forward"] if each[0].startswith("FewOutputs")]
    _, traffic, _, by_warp, requests = outputs
    assert traffic <= by_warp < 1.3 * traffic
    assert requests < 0.4 * traffic


NO_WAITS = """
import torch, lagssm_torch as lag

options = {"learn_dt": True, "learn_carrier": True, "bidirectional": True}
layer = lag.LagSSMLayer(4, **lag.bands.linear(4), **options)
u, resets = torch.randn(2, 300, 4), torch.rand(2, 300) < 0.1
layer(u)
with torch.profiler.profile() as calls:
    layer(u, resets=resets)[0].sum().backward()
print(*{event.name for event in calls.events()})
"""


def test_few_states_read_no_value_on_the_host(emulated):
    calls = emulated("-c", NO_WAITS)
    assert "lagssm::_run_backward" in calls
    assert not re.search(r"item|_local_scalar|nonzero|_flow|matrix_exp|solve|mm\b", calls)


WITH_A_FAULT = """
import json, sys, warnings, torch, lagssm_torch as lag
from torch.utils.checkpoint import checkpoint

torch.ops.lagssm_emulation.idle(sys.argv[1])
torch.use_deterministic_algorithms(True)  # new tensors are then full of NaN
ops, errors = torch.ops.lagssm, []
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for is_capturing in [True, False] if "capture" in sys.argv else [False]:
        torch.ops.lagssm_emulation.capture(is_capturing)
        for size, learns in (4, False), (4, True), (16, False):
            layer = lag.LagSSMLayer(3, basis=lag.bases.Legendre(size), learn_dt=learns)
            u, seed = torch.randn(2, 2, 140, 3)
            leaves = [u.requires_grad_(), *layer.parameters()]
            both = [
                checkpoint(layer, u, use_reentrant=False)[0],
                ops.outputs_reference(u, layer.A, layer.B, layer.C, layer.D),
            ]
            for got, known in zip(*([y, *torch.autograd.grad(y, leaves, seed)] for y in both)):
                errors.append((got - known).abs().max() / known.abs().max())
print(json.dumps([bool(torch.stack(errors).max() < 2e-5), [str(each.message) for each in caught]]))
"""


@pytest.mark.parametrize("kernel", ["Output", "FewGradients"])
def test_a_faulty_kernel_gives_one_warning_and_right_answers(emulated, kernel):
    is_right, (warning,) = json.loads(emulated("-c", WITH_A_FAULT, kernel))
    assert is_right
    assert re.search(r"failed their check on .*the error of .*lagssm_torch --check", warning)


def test_sound_kernels_give_no_warning(emulated):
    assert json.loads(emulated("-c", WITH_A_FAULT, "")) == [True, []]


def test_a_variable_keeps_calls_from_the_kernels(emulated):
    switches = {"LAGSSM_CUDA_SKIP_CHECK": "1", "LAGSSM_CUDA_PORTABLE": "1"}
    assert json.loads(emulated("-c", WITH_A_FAULT, "Output", **switches)) == [True, []]


def test_a_variable_skips_the_check(emulated):
    printed = emulated("-c", WITH_A_FAULT, "Output", LAGSSM_CUDA_SKIP_CHECK="1")
    assert json.loads(printed) == [False, []]


def test_the_check_waits_until_a_capture_has_ended(emulated):
    is_right, (first, second) = json.loads(emulated("-c", WITH_A_FAULT, "Output", "capture"))
    assert is_right and "before you capture" in first and "failed their check" in second


REPORT_WITH_A_FAULT = """
import runpy, sys, torch, lagssm_torch

torch.ops.lagssm_emulation.idle("Discretize")
sys.argv[1:] = "--check --shape 1 1 8".split()
try:
    runpy.run_module("lagssm_torch", run_name="__main__")
except SystemExit as status:
    print("status", status)
"""


def test_the_report_shows_a_fault_and_not_the_portable_form(emulated):
    printed = emulated("-c", REPORT_WITH_A_FAULT)
    for line in "first use: FAILED", "carriers, foh: FAILED", "resets: ok", "status 1":
        assert line in printed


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
    assert "34 passed, 0 failed" in printed
