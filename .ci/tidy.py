"""Runs clang-tidy: `tidy.py BUILD_FOLDER JOBS [PART_OF_A_PATH ...]`.

Parsing torch's headers is most of the time, so it checks the build's unity files, and each source
only once however many ways the build compiles it. Given parts of paths, it checks a unit for each.
"""

import json
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def sources_of(unit: Path, found: set[Path]) -> set[Path]:
    """The unit, and every file of ours that it includes."""
    found.add(unit)
    for name in re.findall(r'^#include "(.*)"', unit.read_text(), re.MULTILINE):
        for path in ((folder / name).resolve() for folder in (unit.parent, Path("csrc"))):
            if path.is_file() and path not in found:
                sources_of(path, found)
    return found


def units_for(parts: list[str], units: list[str]) -> set[str]:
    """A header needs checking once, so in the smallest unit that has it."""
    sources = {unit: sources_of(Path(unit), set()) for unit in units}
    chosen: set[str] = set()
    for part in sorted(parts, key=lambda part: part.endswith(".h")):
        having = {unit for unit in units if any(part in str(path) for path in sources[unit])}
        if having and not having & chosen:
            chosen.add(min(having, key=lambda unit: len(sources[unit])))
    return chosen


def main() -> int:
    build, jobs, parts = Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3:]
    commands = json.loads((build / "compile_commands.json").read_text())
    unique = {command["file"]: command for command in reversed(commands)}
    if parts:
        unique = {unit: unique[unit] for unit in units_for(parts, list(unique))}
    (build / "tidy").mkdir(exist_ok=True)
    (build / "tidy/compile_commands.json").write_text(json.dumps(list(unique.values())))
    # clang-tidy has no omp.h, and does not know all of GCC's warnings.
    extra = ["-fno-openmp", "-Wno-unknown-warning-option"]

    def check(file: str) -> int:
        command = [
            "clang-tidy",
            "--quiet",
            "--config-file=.clang-tidy",
            "-p",
            str(build / "tidy"),
            file,
        ]
        return subprocess.run(
            [*command, *(f"--extra-arg={flag}" for flag in extra)], check=False
        ).returncode

    with ThreadPoolExecutor(jobs) as pool:
        return int(any(list(pool.map(check, unique))))


if __name__ == "__main__":
    sys.exit(main())
