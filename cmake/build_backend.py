"""Setuptools' backend, building against the user's torch and never asking for another.

The library is tied to one minor version. Were torch a requirement, of the build or of the wheel, an
installer could meet it by replacing the user's own: after building against another, or from a
cached wheel, or under --force-reinstall.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from importlib import util
from pathlib import Path
from typing import Any

from setuptools import build_meta
from setuptools.build_meta import *  # noqa: F403

NO_TORCH = """
lagssm is built against your own torch, and the build cannot see one. If you have none, run

    pip install torch

and try again. If you have one that the installer hides, as uv and `python -m build` can, name it:

    export LAGSSM_TORCH_ROOT="$(python -c 'import torch; print(torch.__path__[0])')"
"""
WHERE_IS_TORCH = "import importlib.util as u; print(u.find_spec('torch').origin)"


def interpreters() -> Iterator[Path]:
    """Those that may be the one being installed into."""
    yield Path(sys.executable)
    # uv builds in an environment of its own, and puts that on PATH ahead of the activated one.
    own = Path(sys.prefix)
    if own.parent.name.startswith("builds-v"):
        for folder in map(Path, os.get_exec_path()):
            marks = (folder.parent / name for name in ("pyvenv.cfg", "conda-meta"))
            if folder.parent != own and any(mark.exists() for mark in marks):
                yield folder / "python"
                return


def find_torch() -> Path:
    """The folder with torch's include/ and lib/."""
    if named := os.environ.get("LAGSSM_TORCH_ROOT"):
        if not Path(named, "include/torch").is_dir():
            raise SystemExit(f"LAGSSM_TORCH_ROOT must be torch's own folder, got {named!r}")
        return Path(named)
    if (spec := util.find_spec("torch")) and spec.origin:
        return Path(spec.origin).parent
    # pip hides the environment, and the user's own packages, with these.
    hiding = ("PYTHONPATH", "PYTHONNOUSERSITE")
    environment = {name: value for name, value in os.environ.items() if name not in hiding}
    for python in filter(Path.exists, interpreters()):
        command = [str(python), "-P", "-c", WHERE_IS_TORCH]
        asked = subprocess.run(command, capture_output=True, text=True, env=environment)
        if asked.returncode == 0 and (origin := Path(asked.stdout.strip())).is_file():
            return origin.parent
    raise SystemExit(NO_TORCH)


def get_requires_for_build_wheel(config_settings: dict[str, Any] | None = None) -> list[str]:
    print(f"lagssm: building against {find_torch()}")  # or stopping, before anything is installed
    return build_meta.get_requires_for_build_wheel(config_settings)


get_requires_for_build_editable = get_requires_for_build_wheel
