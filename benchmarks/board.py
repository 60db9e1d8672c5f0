"""Compiles an exported model.h, and runs it on the host or on QEMU's Cortex-M4."""

import subprocess
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

HERE = Path(__file__).resolve().parent
WARNINGS = ["-Wall", "-Wextra", "-pedantic", "-Wdouble-promotion", "-Wshadow", "-Werror"]
M4 = ["arm-none-eabi-gcc", "-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-Os"]
LINKING = ["--specs=rdimon.specs", "-Wl,--section-start=.vectors=0"]
START = HERE.parent / "examples/board/start.c"
QEMU = ["qemu-system-arm", "-M", "mps2-an386", "-nographic", "-semihosting", "-icount", "shift=0"]
INSTRUCTIONS_A_TICK = 40  # the clock runs at 25 MHz, and with -icount an instruction takes 1 ns


class Result(NamedTuple):
    outputs: NDArray[Any]
    state_bytes: int
    instructions: float
    """For each sample, on the board."""


def _output(folder: Path, *command: Any) -> str:
    return subprocess.check_output(command, cwd=folder, stdin=subprocess.DEVNULL, text=True)


def run(folder: Path, series: Iterable[Any], every: bool, on_board: bool = False) -> Result:
    """`folder` has model.h. It gives outputs for `every` sample, or else for each series."""
    parts = [np.asarray(each, np.float32) for each in series]
    (folder / "in").write_bytes(b"".join(np.int32(len(x)).tobytes() + x.tobytes() for x in parts))
    compiler = [*M4, *LINKING, START] if on_board else ["cc", "-O2"]
    _output(folder, *compiler, "-std=c99", *WARNINGS, "-I.", HERE / "driver.c", "-lm", "-o", "run")
    arguments = ["in", "out", str(int(every))]
    board = [*QEMU, "-kernel", "run", "-append", " ".join(arguments)]
    said = _output(folder, *(board if on_board else ["./run", *arguments]))
    ticks, state, width = map(int, said.split())
    outputs = np.fromfile(folder / "out", np.float32).reshape(-1, width)
    return Result(outputs, state, INSTRUCTIONS_A_TICK * ticks / sum(map(len, parts)))


def sizes(folder: Path) -> tuple[int, int, int]:
    """Bytes of code with what it calls of newlib, of constants, and at most of stack, on the M4."""
    options = ["-std=c99", "-DSTEP_ALONE", "-fstack-usage", "-I.", "-c", HERE / "driver.c"]
    _output(folder, *M4, *options, "-o", "step.o")
    linking = ["--specs=nano.specs", "-nostartfiles", "-Wl,--entry=step,--gc-sections"]
    _output(folder, *M4, *linking, "step.o", "-lm", "-o", "step")
    lines = (
        line.split() for line in _output(folder, "arm-none-eabi-size", "-A", "step").split("\n")
    )
    sections = {line[0]: int(line[1]) for line in lines if line and line[0].startswith(".")}
    frames = (folder / "step.su").read_text().splitlines()
    return sections[".text"], sections[".rodata"], sum(int(line.split()[-2]) for line in frames)
