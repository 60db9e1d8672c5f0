"""Runs clang-tidy on every C++ source: `tidy.py BUILD_FOLDER JOBS [PART_OF_A_PATH]`.

Parsing torch's headers is most of the time, so it checks the build's unity files, and each source
only once however many ways the build compiles it.
"""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def main() -> int:
    build, jobs, part = Path(sys.argv[1]), int(sys.argv[2]), "".join(sys.argv[3:])
    commands = json.loads((build / "compile_commands.json").read_text())
    unique = {command["file"]: command for command in reversed(commands) if part in command["file"]}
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
