"""Measures lagssm beside its peers, and writes speed.md and speed.png."""

import argparse
import math
from pathlib import Path

import adaptive_cases
import latency
import layer_cases
import neighbour_cases
import other_cases
import sweeps
import torch
from measure import OURS, Result, Settings
from speed_plot import plot
from timing import flush_subnormals, keep_freed_memory, processor

import lagssm_torch as lag

CASES = {
    case.__name__: case
    for group in (layer_cases, neighbour_cases, adaptive_cases, other_cases, latency, sweeps)
    for case in group.CASES
}


def cell(result: Result | None) -> str:
    if result is None:
        return ""
    ours = result.nanoseconds[OURS]
    ratios = {name: time / ours for name, time in result.nanoseconds.items() if name != OURS}
    others = [f"{name} {ratio:.{2 if ratio > 0.1 else 4}f}x" for name, ratio in ratios.items()]
    return "; ".join(
        filter(
            None, [f"**{ours:.{max(1, 2 - math.floor(math.log10(ours)))}f}**", *others, result.note]
        )
    )


def table(runs: dict[int, list[Result]]) -> str:
    rows: dict[tuple[str, str], dict[int, Result]] = {}
    for count, results in runs.items():
        for result in results:
            rows.setdefault((result.work, "x".join(map(str, result.shape))), {})[count] = result
    lines = [["Work", "Shape", *(f"{count} thread{'s' * (count > 1)}" for count in runs)]]
    lines.append(["---"] * len(lines[0]))
    lines += [
        [*key, *(cell(rows[key].get(count)) for count in runs)]
        for key in sorted(rows, key=lambda key: [work for work, _ in rows].index(key[0]))
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--threads", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--allocator", choices=["warm", "default"], default="warm")
    parser.add_argument(
        "--bilinear", type=Path, default=Path("build/dev/benchmarks/libbilinear.so")
    )
    parser.add_argument("--latency", type=Path, default=Path("build/dev/benchmarks/latency"))
    parser.add_argument("--out", type=Path, default=Path("runs/bench"))
    args = parser.parse_args()
    flush_subnormals(max(args.threads))
    if args.device == "cuda" and not (torch.cuda.is_available() and lag.build_info().cuda):
        print("skipped: the CUDA benchmark needs a GPU and a CUDA build")
        return
    if args.allocator == "warm":
        keep_freed_memory()

    settings = Settings(args.device, args.rounds, args.bilinear.resolve(), args.latency.resolve())
    runs: dict[int, list[Result]] = {}
    for count in args.threads if args.device == "cpu" else [1]:
        torch.set_num_threads(count)
        torch.manual_seed(0)
        for name in args.cases:
            for result in CASES[name](settings):
                print(f"threads={count} {result.work} {result.shape}: {cell(result)}", flush=True)
                runs.setdefault(count, []).append(result)

    hardware = (
        torch.cuda.get_device_name()
        if args.device == "cuda"
        else f"{processor()}, {lag.build_info().instruction_set}"
    )
    heading = (
        f"{hardware}; torch {torch.__version__}; {args.allocator} allocator; {args.rounds} rounds. "
        "Shapes are batch x channels x length. Bold: our nanoseconds a sample. Then each other "
        "method's time over ours, so above 1 we are faster. docs/speed.md has the method.\n\n"
    )
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "speed.md").write_text(heading + table(runs))
    for count in list(runs)[-1:]:
        plot(runs[count], f"{count} threads, {hardware}", args.out / "speed.png")
    print(f"wrote {args.out}")


if __name__ == "__main__":
    main()
