"""`python -m lagssm_torch --check`: a report on one device, to paste into a bug report."""

import math
import os
import platform
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from . import build_info
from .bases import Legendre
from .layer import LagSSMLayer

_ops = torch.ops.lagssm
_BOUNDS = {torch.float64: 1e-9, torch.float32: 2e-5, torch.float16: 2e-3, torch.bfloat16: 1e-2}
_SETTINGS = ("LAGSSM_CUDA_PORTABLE", "LAGSSM_ISA", "CUDA_VISIBLE_DEVICES", "NVIDIA_TF32_OVERRIDE")


@dataclass(frozen=True)
class _Case:
    name: str
    op: str
    given: str
    """The operator's arguments. Those with a star get gradients."""
    shape: tuple[int, int, int] = (3, 10, 300)
    size: int = 64
    dtype: torch.dtype = torch.float32
    algorithm: str | None = None


def _cases(device: torch.device) -> Iterator[_Case]:
    training = _Case("training", "outputs", "u* A B C* D*")
    general = _Case("every gradient", "ssm", "u* A* B* C* D* state* lengths")
    yield from (training, general, replace(general, name="float64", dtype=torch.float64))
    yield replace(training, name="float16", dtype=torch.float16)
    yield replace(training, name="bfloat16", dtype=torch.bfloat16)
    yield replace(general, name="a large state", shape=(2, 3, 140), size=130)
    yield _Case("a long signal", "ssm", "u* A B C* D*", (1, 2, 8400), 16)
    yield _Case("one step", "ssm", "u A B C D state", (3, 10, 1))
    yield _Case("every state", "states", "u* A* B* state* lengths", (2, 3, 140))
    yield _Case("steps that vary", "legs_ssm", "u* decays* C* D* state* lengths", (2, 3, 20), 40)
    yield _Case("convolve", "convolve", "u* kernel*")
    for name in ("partitioned", "chunked", "direct", "segmented") if device.type == "cpu" else ():
        yield replace(training, name=name, algorithm=name)
    yield replace(
        general, name="few states", size=4, algorithm="recurrent" if device.type == "cpu" else None
    )


def _operands(case: _Case) -> dict[str, Tensor]:
    (batch, channels, length), size = case.shape, case.size
    layer = LagSSMLayer(channels, basis=Legendre(size), dt=[0.003, 0.05])
    shapes = {"u": (batch, length, channels), "C": (channels, size), "D": (channels,)}
    shapes |= {"state": (batch, channels, size), "kernel": (channels, length)}
    return {name: torch.randn(shape).to(case.dtype) for name, shape in shapes.items()} | {
        "A": layer.A,
        "B": layer.B,
        "decays": 0.1 * torch.rand(batch, length, 2, dtype=torch.float64),
        "lengths": torch.linspace(length, 1, batch).long(),
    }


def _results(case: _Case, suffix: str, place: Callable[[Tensor], Tensor]) -> list[Tensor]:
    """The operator's results, then the gradients."""
    torch.manual_seed(0)
    operands = _operands(case)
    given = {
        name.rstrip("*"): place(operands[name.rstrip("*")]).detach().requires_grad_("*" in name)
        for name in case.given.split()
    }
    results = getattr(_ops, case.op + suffix)(**given)
    results = [results] if isinstance(results, Tensor) else list(results)
    seeds = [torch.randn(each.shape).to(case.dtype).to(each) for each in results]
    leaves = [each for each in given.values() if each.requires_grad]
    results += torch.autograd.grad(results, leaves, seeds) if leaves else ()
    return [each.detach().cpu().double() for each in results]


def _error(case: _Case, device: torch.device) -> float:
    expected = _results(case, "_reference", lambda x: x.double() if x.is_floating_point() else x)
    _ops._force_algorithm(case.algorithm)
    try:
        actual = _results(case, "", lambda x: x.to(device))
    finally:
        _ops._force_algorithm(None)
    errors = [(a - e).abs().max() / e.abs().max() for a, e in zip(actual, expected, strict=True)]
    return torch.stack(errors).nan_to_num(math.inf, math.inf).max().item()


def _seconds(methods: list[Callable[[], object]], device: torch.device) -> list[float]:
    """Medians of five turns each, of 30 ms or one call."""

    def turn(work: Callable[[], object], calls: int) -> float:
        start = time.perf_counter()
        for _ in range(calls):
            work()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        return (time.perf_counter() - start) / calls

    counts = [math.ceil(0.03 / min(turn(work, 1), turn(work, 1))) for work in methods]
    turns = [list(map(turn, methods, counts)) for _ in range(5)]
    return [statistics.median(times) for times in zip(*turns, strict=True)]


def _timing(shape: list[int], device: torch.device) -> str:
    batch, channels, length = shape
    layer = LagSSMLayer(channels, device=device)
    u = torch.randn(batch, length, channels, device=device, requires_grad=True)
    spectrum = torch.fft.rfft(layer.kernel(length).detach(), 2 * length).requires_grad_()

    def by_fft() -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(u.mT, 2 * length) * spectrum)[..., :length].mT

    def ours() -> Tensor:
        return layer(u, return_state=False)[0]

    def trained(forward: Callable[[], Tensor], *leaves: Tensor) -> object:
        return torch.autograd.grad(forward(), [u, *leaves], u.detach())

    passes: dict[str, list[Callable[[], object]]] = {
        "forward": [torch.no_grad()(ours), torch.no_grad()(by_fft)],
        "with backward": [
            partial(trained, ours, layer.C, layer.D),
            partial(trained, by_fft, spectrum),
        ],
    }
    times = {name: _seconds(methods, device) for name, methods in passes.items()}
    return "; ".join(
        f"{name} {1000 * own:.3g} ms, FFT {1000 * fft:.3g} ms ({fft / own:.3g}x)"
        for name, (own, fft) in times.items()
    )


def _description(device: torch.device) -> str:
    torch.ones(1, device=device).item()
    if device.type != "cuda":
        return f"{device}, on {platform.machine()}"
    gpu = torch.cuda.get_device_properties(device)
    has_kernels = build_info().cuda and os.environ.get("LAGSSM_CUDA_PORTABLE") != "1"
    return (
        f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.multi_processor_count} multiprocessors, "
        f"{gpu.total_memory / 2**30:.0f} GB, CUDA {torch.version.cuda}; "
        f"{'our kernels' if has_kernels else 'the portable form, NOT our kernels'}"
    )


def _reported(name: str, work: Callable[[], str]) -> bool:
    """Whatever goes wrong belongs in the report."""
    try:
        print(f"{name}: {work()}", flush=True)
    except Exception as problem:
        print(f"{name}: FAILED, {type(problem).__name__}: {str(problem).partition(chr(10))[0]}")
        return False
    return True


def _verdict(case: _Case, device: torch.device) -> str:
    error, bound = _error(case, device), _BOUNDS[case.dtype]
    if not error < bound:
        raise ArithmeticError(f"the error is {error:.1e}, expected under {bound:.0e}")
    return f"ok, error {error:.1e}"


def check(name: str, shape: list[int] | None) -> bool:
    """Prints the report, and returns whether all was well."""
    print(f"system: {platform.platform()}, Python {platform.python_version()}")
    print(f"torch: {torch.__version__}")
    for setting in filter(os.environ.__contains__, _SETTINGS):
        print(f"{setting}: {os.environ[setting]}")
    if not _reported(f"device {name}", lambda: _description(torch.device(name))):
        return False
    device = torch.device(name)
    passed = [_reported(case.name, partial(_verdict, case, device)) for case in _cases(device)]
    usual = [[32, 128, 1024], [8, 256, 16384]][: 1 if device.type == "cpu" else 2]
    for each in [shape] if shape else usual:
        label = "time at " + "x".join(map(str, each))
        passed.append(_reported(label, partial(_timing, each, device)))
    print(f"{sum(passed)} passed, {passed.count(False)} failed")
    return all(passed)
