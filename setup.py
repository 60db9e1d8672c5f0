"""Drives the CMake build for pip."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from importlib import import_module, util
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).resolve().parent
sys.path.append(str(ROOT / "cmake"))
from build_backend import find_torch  # noqa: E402


class CMakeBuild(build_ext):  # type: ignore[misc]
    def run(self) -> None:
        package = (
            ROOT if self.editable_mode or self.inplace else Path(self.build_lib)
        ) / "lagssm_torch"
        jobs = os.environ.get("CMAKE_BUILD_PARALLEL_LEVEL", str(os.cpu_count()))
        # PyPI's CMake comes first: the system's may be too old, and the environment not activated.
        found = util.find_spec("cmake") and getattr(import_module("cmake"), "CMAKE_BIN_DIR", None)
        pypi = [str(found)] if found else []
        tools = os.pathsep.join([*pypi, os.environ.get("PATH", ""), sysconfig.get_path("scripts")])
        environment = {**os.environ, "PATH": tools}
        # A new folder each time: a CMake cache would remember a deleted build environment.
        with tempfile.TemporaryDirectory() as build:
            configure = [
                *("-S", str(ROOT), "-B", build, "-DLAGSSM_PYTHON=ON"),
                *(["-GNinja"] if shutil.which("ninja", path=tools) else []),
                f"-DPython_EXECUTABLE={sys.executable}",
                f"-DLAGSSM_TORCH_ROOT={find_torch()}",
                f"-DCMAKE_INSTALL_PREFIX={package.resolve()}",
            ]
            for arguments in (configure, ["--build", build, "-j", jobs], ["--install", build]):
                subprocess.run(["cmake", *arguments], check=True, env=environment)


setup(
    ext_modules=[Extension("lagssm_torch._core", sources=[])],
    cmdclass={"build_ext": CMakeBuild},
)
