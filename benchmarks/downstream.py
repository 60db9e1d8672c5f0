"""Trains models with each memory, and their peers, on real tasks. Run it again to resume."""

import argparse
import os
import sys
from concurrent.futures import BrokenExecutor
from functools import partial
from pathlib import Path

from study import (
    plot,
    records,
    runner,
    sample_times,
    signals,
    signals_plan,
    step_times,
    systems,
    systems_report,
    tables,
    tasks,
)
from study.plan import TASKS, Plan

import lagssm_torch as lag
from lagssm_torch._options import positive, whole_from_1
from lagssm_torch.classify.images import FASHION_MNIST
from lagssm_torch.data.dataset import DataError


def parse_flags(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add(
        "--tasks",
        nargs="+",
        choices=TASKS,
        default=argparse.SUPPRESS,
        help="which to run; by default all, but for systems without data",
    )
    add("--data-dir", type=Path, default=FASHION_MNIST, help="Fashion-MNIST's IDX files")
    add("--spoken-digits", type=Path, help="the Free Spoken Digit Dataset's folder of recordings")
    add("--mnist", type=Path, help="MNIST's IDX files")
    add("--amp", type=Path, help="the amp's clips")
    add("--systems", type=Path, help="a folder with silverbox.mat and cascaded-tanks.csv")
    add("--scale", type=positive, default=1.0, help="multiplies the steps of every run")
    add("--workers", type=whole_from_1, default=len(os.sched_getaffinity(0)), help="cores to use")
    add("--out", type=Path, default=Path(__file__).parent / "results", help="for the results")
    add("--time-steps", action="store_true", help="only time each model's step on the images")
    flags = parser.parse_args(arguments)
    if "tasks" not in flags:
        folders = {
            systems.AMP: flags.amp,
            systems.SILVERBOX: flags.systems,
            systems.TANKS: flags.systems,
        }
        flags.tasks = [task for task in TASKS if folders.get(task, True)]
    return flags


def main(arguments: list[str] | None = None) -> None:
    flags = parse_flags(arguments)
    loaders: runner.Loaders = {
        tasks.FORECAST: tasks.co2,
        tasks.IMAGES: partial(tasks.fashion_mnist, flags.data_dir),
        tasks.SPEECH: partial(tasks.spoken_digits, flags.spoken_digits),
        tasks.PERMUTED: partial(tasks.permuted_mnist, flags.mnist),
        systems.AMP: partial(systems.amp, flags.amp),
        systems.SILVERBOX: partial(systems.silverbox, flags.systems),
        systems.TANKS: partial(systems.cascaded_tanks, flags.systems),
        **{
            name: partial(signals.tracking, name.removesuffix(signals_plan.DEEP))
            for name in signals_plan.TASKS
        },
    }
    if flags.time_steps:
        runner.use_one_thread()
        print(step_times.table(tasks.fashion_mnist(flags.data_dir)))
        return
    plan = Plan(tuple(dict.fromkeys(flags.tasks)), flags.scale)
    with records.reserved(flags.out):
        done = runner.run(plan, loaders, flags.out, flags.workers)
        plot.accuracy_against_time(done).savefig(flags.out / "downstream.png", dpi=110)
        if systems.AMP in plan.tasks and not sample_times.read(flags.out):
            sample_times.measure(done, flags.out)
        if times := sample_times.read(flags.out):
            systems_report.error_against_cost(done, times).savefig(flags.out / "amp.png", dpi=110)
    printed = [*tables.main_tables(done), *tables.further_tables(plan, done)]
    print("", *printed, *systems_report.all_tables(done, times), sep="\n\n")
    print(f"\nNothing is left to run in {flags.out}. Give another --out to measure afresh.")


if __name__ == "__main__":
    try:
        main()
    except (DataError, lag.CheckpointError, OSError) as problem:
        sys.exit(f"error: {problem}")
    except BrokenExecutor:
        sys.exit("error: a worker died; resume with fewer --workers if memory ran out")
    except KeyboardInterrupt:
        sys.exit("stopped; the same command resumes")
