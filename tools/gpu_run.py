#!/usr/bin/env python
"""Builds, checks, tests and times lagssm on a GPU, with no network.

`make gpu-bundle` copies this file to `run`, beside the folders `source` and `deps`.
"""

import argparse
import ctypes
import hashlib
import os
import re
import shutil
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

BUNDLE = Path(__file__).resolve().parent
SOURCE = BUNDLE / "source"
PACKAGE = SOURCE / "lagssm_torch"
BUILT_FROM = PACKAGE / "lib/sources.sha256"
CORES = len(os.sched_getaffinity(0))
CAPABILITY = "import torch; print(*torch.cuda.get_device_capability(), sep='.')"


@dataclass(frozen=True)
class Job:
    out: Path
    architecture: str
    """That of the GPU, such as 9.0. Empty if torch sees none."""
    log: TextIO

    def run(self, *command: object, **environment: str) -> None:
        """Writes straight to the log, which so outlives a job that is killed."""
        words = list(map(str, command))
        print("$", *words, file=self.log, flush=True)
        usual = {"PYTHONPATH": str(SOURCE), "PYTHONUNBUFFERED": "1"}
        subprocess.run(
            words,
            cwd=SOURCE,
            env=os.environ | usual | environment,
            stdout=self.log,
            stderr=subprocess.STDOUT,
            check=True,
        )


def fingerprint() -> str:
    """Of what the library is compiled from."""
    files = sorted([*SOURCE.glob("csrc/**/*.*"), *SOURCE.glob("cmake/*.*")])
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def system_zlib() -> str:
    """The bundle has zlib's headers alone, so that it suits any processor."""
    ctypes.CDLL("libz.so.1")
    return re.findall(r"/\S*/libz\.so\S*", Path("/proc/self/maps").read_text())[0]


def build(job: Job) -> None:
    listed = os.environ.get("TORCH_CUDA_ARCH_LIST", job.architecture)
    job.run(
        *("cmake", "-S", ".", "-B", "build", "-DLAGSSM_PYTHON=ON", "-DLAGSSM_CUDA=1"),
        *(["-GNinja"] if shutil.which("ninja") else []),
        f"-DPython_EXECUTABLE={sys.executable}",
        f"-DCMAKE_PREFIX_PATH={BUNDLE / 'deps'}",
        f"-DZLIB_LIBRARY={system_zlib()}",
        f"-DCMAKE_INSTALL_PREFIX={PACKAGE}",
        "-DCMAKE_INSTALL_MESSAGE=NEVER",
        TORCH_CUDA_ARCH_LIST=listed,
    )
    job.run("cmake", "--build", "build", "-j", CORES)
    job.run("cmake", "--install", "build")
    BUILT_FROM.write_text(fingerprint())
    with tarfile.open(job.out / "library.tar.gz", "w:gz") as archive:
        for pattern in ("_core*.so", "_build_info.py", "lib/*.*"):
            for file in PACKAGE.glob(pattern):
                archive.add(file, file.relative_to(PACKAGE))


def self_check(job: Job) -> list[object]:
    device = "cuda" if job.architecture else "cpu"
    small = "--shape", 2, 8, 256  # the step `bench` times it properly
    return [sys.executable, "-m", "lagssm_torch", "--check", "--device", device, *small]


def check(job: Job) -> None:
    job.run(*self_check(job))


def test(job: Job) -> None:
    job.run(
        *(sys.executable, "-m", "pytest", "-v", "--tb=short", "-rfE", "-k", "cuda or gpu"),
        *("-n", min(CORES, 12), "--dist", "worksteal"),
        *(f"--ignore=tests/python/{room}" for room in ("programs", "jobs", "libraries")),
        OMP_NUM_THREADS="1",
    )


def bench(job: Job) -> None:
    on_the_cpu = [] if job.architecture else ["--device", "cpu", "--shape", 2, 16, 512]
    job.run(sys.executable, "benchmarks/gpu.py", "--out", job.out / "times.md", *on_the_cpu)


def sanitize(job: Job) -> None:
    checker = ["compute-sanitizer", "--error-exitcode=1"] if job.architecture else []
    job.run(*checker, *self_check(job))


STEPS: dict[str, Callable[[Job], None]] = {
    step.__name__: step for step in (build, check, test, bench, sanitize)
}


def first_failures(log: str) -> list[str]:
    """Of each pytest worker. A failed assertion on the device spoils all its later tests."""
    failures = re.findall(r"^\[(gw\d+)\] \[.*?\] (?:FAILED|ERROR) (.*)", log, re.MULTILINE)
    return [f"first failure of {worker}: {name}" for worker, name in dict(failures[::-1]).items()]


def passes(step: str, out: Path, architecture: str) -> bool:
    path, start, passed = out / f"{step}.log", time.monotonic(), True
    with path.open("w") as log:
        try:
            STEPS[step](Job(out, architecture, log))
        except (subprocess.CalledProcessError, OSError) as error:
            print(error, file=log)
            passed = False
    text = path.read_text(errors="replace")
    print(f"{step}: {'ok' if passed else 'FAILED'} in {time.monotonic() - start:.0f} s; see {path}")
    for line in text.splitlines()[-1 if passed else -12 :] + first_failures(text):
        print("   ", line[:200], flush=True)
    return passed


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser("run", description=__doc__.partition("\n")[0])
    parser.add_argument("out", type=Path, help="a folder for the logs, the times and the library")
    parser.add_argument(
        "steps", nargs="*", help=f"any of {', '.join(STEPS)} (default: all but the last)"
    )
    parser.add_argument("--library", type=Path, help="an earlier library.tar.gz, in place of build")
    flags = parser.parse_intermixed_args()
    if unknown := [step for step in flags.steps if step not in STEPS]:
        parser.error(f"steps must be among {', '.join(STEPS)}, got {', '.join(unknown)}")
    if flags.library and not (flags.library.is_file() and tarfile.is_tarfile(flags.library)):
        parser.error(f"--library must be a library.tar.gz that build wrote, got {flags.library}")
    flags.steps = flags.steps or list(STEPS)[1 if flags.library else 0 : -1]
    return flags


def main() -> int:
    flags = parse_flags()
    flags.out.mkdir(parents=True, exist_ok=True)
    if flags.library:
        with tarfile.open(flags.library) as archive:
            archive.extractall(PACKAGE, filter="data")
    is_built = BUILT_FROM.exists() and BUILT_FROM.read_text() == fingerprint()
    if "build" not in flags.steps and not is_built:
        sys.exit("run: no library was built from these sources. Add the step build")
    asked = subprocess.run([sys.executable, "-c", CAPABILITY], capture_output=True, text=True)
    architecture = asked.stdout.strip()
    if not architecture:
        reason = asked.stderr.strip().rpartition("\n")[2]
        print(f"NO GPU, so its tests are skipped, and the rest runs on the CPU. {reason}")
    failed = False
    for step in filter(flags.steps.__contains__, STEPS):
        failed |= not passes(step, flags.out.resolve(), architecture)
        if failed and step == "build":
            break
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
