"""Times the layer on a GPU, as plain calls and as graph replays, beside a copy and cuFFT."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from measure import PASSES, Shape, fft_twin, signal
from timing import Work, medians

import lagssm_torch as lag

SHAPES: list[Shape] = [(32, 128, 1024), (8, 256, 16384)]
CASES: dict[str, dict[str, Any]] = {
    "N=4": {"size": 4},
    "N=64": {"size": 64},
    "N=4, time innermost": {"size": 4, "time_inner": True},
    "N=4, learn_dt": {"size": 4, "learn_dt": True},
    "N=8": {"size": 8},
    "N=4, adaptive": {"size": 4, "learn_dt": True, "has_steps": True},
    "N=8, adaptive": {"size": 8, "learn_dt": True, "has_steps": True},
}
COLUMNS = "Layer", "Shape", "Pass", "Timed as", "lagssm", "Copy", "FFT", "Over copy", "FFT over it"
ROUNDS = 5


def captured(work: Work) -> Work:
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        work()
    with torch.cuda.graph(graph, stream=stream):
        work()
    return graph.replay


def rows_of(
    shape: Shape,
    device: str,
    size: int,
    time_inner: bool = False,
    has_steps: bool = False,
    **options: Any,
) -> list[list[str]]:
    layer = lag.LagSSMLayer(shape[1], basis=lag.bases.Legendre(size), device=device, **options)
    u = signal(shape, device, time_inner)
    fft, target = fft_twin(layer, u), torch.empty_like(u)
    ways: dict[str, Callable[[Work], Work]] = {"calls": lambda work: work}
    if u.is_cuda:
        ways["replays"] = captured
    rows, given = [], {"steps": torch.rand_like(u).requires_grad_()} if has_steps else {}
    for name, work_of in PASSES.items():
        works = {
            "ours": work_of(layer, u, **given),
            "copy": lambda: target.copy_(u),
            "fft": work_of(fft, u),
        }
        for way, prepare in ways.items():
            seconds = medians({key: prepare(work) for key, work in works.items()}, ROUNDS)
            ours, copy, by_fft = seconds.values()
            times = [f"{1e6 * each:.0f}" for each in (ours, copy, by_fft)]
            rows.append([name, way, *times, f"{ours / copy:.2f}", f"{by_fft / ours:.2f}"])
    return rows


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda")
    parser.add_argument("--shape", nargs=3, type=int, metavar=("BATCH", "CHANNELS", "LENGTH"))
    parser.add_argument("--out", type=Path, default=Path("runs/times.md"))
    flags = parser.parse_args()
    flags.out.parent.mkdir(parents=True, exist_ok=True)
    hardware = torch.cuda.get_device_name() if flags.device == "cuda" else "The CPU, not a GPU"
    failures = 0
    with flags.out.open("w", buffering=1) as table:

        def write(*cells: str) -> None:
            for file in (table, sys.stdout):
                print(f"| {' | '.join(cells)} |", file=file)

        table.write(f"{hardware}; torch {torch.__version__}; float32. Times are in microseconds. ")
        table.write("Shapes are batch x channels x length. The copy is of the input, once.\n\n")
        write(*COLUMNS)
        write(*["---"] * len(COLUMNS))
        for shape in [tuple(flags.shape)] if flags.shape else SHAPES:
            for name, options in CASES.items():
                try:
                    rows = rows_of(shape, flags.device, **options)
                except RuntimeError as error:  # time on a GPU is short, so the other cases go on
                    rows, failures = [["FAILED: " + str(error).partition("\n")[0]]], failures + 1
                for row in rows:
                    write(name, "x".join(map(str, shape)), *row)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
