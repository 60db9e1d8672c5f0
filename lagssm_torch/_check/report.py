"""`python -m lagssm_torch --check`: a report on one device, to paste into a bug report."""

import math
import os
import platform
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from ..bases import Legendre
from ..layer import LagSSMLayer
from .cases import graph_error, layer_cases, layer_error, operator_cases, operator_error

_ops = torch.ops.lagssm
_BOUNDS = {torch.float64: 1e-9, torch.float32: 2e-5, torch.float16: 2e-3, torch.bfloat16: 1e-2}
_SETTINGS = ("LAGSSM_CUDA_PORTABLE", "LAGSSM_ISA", "CUDA_VISIBLE_DEVICES", "NVIDIA_TF32_OVERRIDE")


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


def _timing(shape: list[int], size: int, device: torch.device) -> str:
    batch, channels, length = shape
    layer = LagSSMLayer(channels, basis=Legendre(size), device=device)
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


def _has_cuda_kernels(device: torch.device) -> bool:
    return _ops._most_few_states(device, torch.float32) > 0


def _check_on_first_use(device: torch.device) -> str:
    if fault := _ops._check_cuda_kernels(device):
        raise ArithmeticError(fault)
    return "ok"


def _description(device: torch.device) -> str:
    torch.ones(1, device=device).item()
    if device.type != "cuda":
        return f"{device}, on {platform.machine()}"
    gpu = torch.cuda.get_device_properties(device)
    return (
        f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.multi_processor_count} multiprocessors, "
        f"{gpu.total_memory / 2**30:.0f} GB, CUDA {torch.version.cuda}; "
        f"{'our kernels' if _has_cuda_kernels(device) else 'the portable form, NOT our kernels'}"
    )


def _reported(name: str, work: Callable[[], str]) -> bool:
    """Whatever goes wrong belongs in the report."""
    try:
        print(f"{name}: {work()}", flush=True)
    except Exception as problem:
        print(f"{name}: FAILED, {type(problem).__name__}: {str(problem).partition(chr(10))[0]}")
        return False
    return True


def _verdict(measure: Callable[[], float], dtype: torch.dtype = torch.float32) -> str:
    error, bound = measure(), _BOUNDS[dtype]
    if not error < bound:
        raise ArithmeticError(f"the error is {error:.1e}, expected under {bound:.0e}")
    return f"ok, error {error:.1e}"


def _trials(device: torch.device) -> Iterator[tuple[str, Callable[[], str]]]:
    if _has_cuda_kernels(device):
        yield "the check on first use", partial(_check_on_first_use, device)
    for case in operator_cases(device):
        yield case.name, partial(_verdict, partial(operator_error, case, device), case.dtype)
    for name, options in layer_cases().items():
        yield name, partial(_verdict, partial(layer_error, options, device))
    if device.type == "cuda":
        yield "a CUDA graph", partial(_verdict, partial(graph_error, device))


def check(name: str, shape: list[int] | None) -> bool:
    """Prints the report, and returns whether all was well."""
    print(f"system: {platform.platform()}, Python {platform.python_version()}")
    print(f"torch: {torch.__version__}")
    for setting in filter(os.environ.__contains__, _SETTINGS):
        print(f"{setting}: {os.environ[setting]}")
    if not _reported(f"device {name}", lambda: _description(torch.device(name))):
        return False
    device = torch.device(name)
    passed = [_reported(label, work) for label, work in _trials(device)]
    usual = [[32, 128, 1024], [8, 256, 16384]][: 1 if device.type == "cpu" else 2]
    for each in [shape] if shape else usual:
        for size in (64, 4):
            label = f"time at {'x'.join(map(str, each))}, N={size}"
            passed.append(_reported(label, partial(_timing, each, size, device)))
    print(f"{sum(passed)} passed, {passed.count(False)} failed")
    return all(passed)
