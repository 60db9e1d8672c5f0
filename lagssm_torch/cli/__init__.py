"""The command `lagssm`: it reads flags, calls a job, and prints."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from .. import jobs
from .._library import build_info
from .._progress import log, shown
from ..checkpoint import CheckpointError
from ..classify.recipe import Session
from ..data.schema import Hints
from .flags import parser


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print("\r\x1b[K" * sys.stdout.isatty() + record.getMessage(), flush=True)  # over any bar


@contextmanager
def _printing() -> Iterator[None]:
    """Under torchrun, the first rank alone prints."""
    handler, level = _Printer(), log.level
    log.setLevel(
        logging.WARNING
        if "WORLD_SIZE" in os.environ and os.environ.get("RANK", "0") != "0"
        else logging.INFO
    )
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _predict(run: str, data: Sequence[str], **options: Any) -> None:
    found = jobs.predict(run, *data, **options)
    if "out" in options:
        print(f"wrote {len(found)} rows to {shown(options['out'])}")
        return
    for source, label, probability, *times in found:
        print(
            shown(source),
            shown(label),
            "" if probability is None else f"{probability:.3f}",
            *times,
            sep="\t",
        )


def _train(
    source: str | None = None, data: str | None = None, predict: Sequence[str] = (), **options: Any
) -> None:
    if source and data:
        raise ValueError(f"give the data once, got {source} and {data}")
    if predict:
        reading = {name: options[name] for name in options.keys() & {"device", *asdict(Hints())}}
        _predict(options.get("out", Session.out), predict, **reading)
    else:
        jobs.train(source or data, **options)


def _check(**options: Any) -> None:
    # Otherwise faulty kernels would give way to the portable form, and then seem to pass.
    os.environ["LAGSSM_CUDA_SKIP_CHECK"] = "1"
    if not jobs.check(**options):
        sys.exit(1)


def _report() -> None:
    for name, value in asdict(build_info()).items():
        print(f"{name}: {value}")


def execute(arguments: Sequence[str]) -> None:
    """As `main`, but errors are raised."""
    if "--check" in arguments and arguments[0].startswith("-"):
        arguments = ["check", *(each for each in arguments if each != "--check")]
    options = vars(parser().parse_args(arguments))
    command = options.pop("command")
    own: dict[str | None, Any] = {
        None: _report,
        "train": _train,
        "predict": _predict,
        "check": _check,
    }
    with _printing():
        (own.get(command) or getattr(jobs, command))(**options)


def main(arguments: Sequence[str] | None = None) -> None:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        execute(sys.argv[1:] if arguments is None else arguments)
    except BrokenPipeError:  # as into head
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except (ValueError, OSError, CheckpointError, ModuleNotFoundError) as problem:
        sys.exit(f"error: {shown(str(problem))}")
    except KeyboardInterrupt as stop:
        print(f"stopped; {stop}" if stop.args else "stopped", file=sys.stderr)
        sys.exit(130)
