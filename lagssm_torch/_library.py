"""Loads the compiled library, after checking that it suits this torch."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import torch

_PACKAGE = Path(__file__).resolve().parent
_REBUILD = (
    f"LAGSSM_TORCH_ROOT={Path(torch.__file__).parent} "
    "pip install --force-reinstall --no-deps --no-cache-dir <the lagssm source>"
)

try:
    from ._build_info import LIBRARY, TORCH_VERSION, VERSION
except ModuleNotFoundError:
    raise ImportError(
        f"lagssm_torch at {_PACKAGE} is a source tree that has not been built. "
        "Run `make setup` there, or import an installed lagssm from another folder."
    ) from None

__version__: str = VERSION


@dataclass(frozen=True)
class BuildInfo:
    """What `build_info` returns."""

    version: str
    torch_version: str
    instruction_set: str
    threads: int
    cuda: bool
    library: Path
    """The file for `torch.ops.load_library`."""
    cmake_prefix: Path
    """The `CMAKE_PREFIX_PATH` for `find_package(lagssm)`."""


def build_info() -> BuildInfo:
    """What this installation was built with, and what it runs on."""
    version, instruction_set, cuda = torch.ops.lagssm._build_info()
    threads = torch.get_num_threads()
    return BuildInfo(version, TORCH_VERSION, instruction_set, threads, cuda, _LIBRARY, _PACKAGE)


def _load() -> Path:
    if torch.__version__.split(".")[:2] != TORCH_VERSION.split("."):
        raise ImportError(
            f"lagssm was built for torch {TORCH_VERSION}, but torch {torch.__version__} is "
            f"installed. Run `pip install 'torch=={TORCH_VERSION}.*'`, or rebuild: `{_REBUILD}`."
        )
    library = _PACKAGE / "lib" / LIBRARY
    try:
        torch.ops.load_library(str(library))
    except OSError as error:
        raise ImportError(
            f"{library} was built for another build of torch {TORCH_VERSION} than "
            f"{torch.__version__} (one with CUDA?). Rebuild it: `{_REBUILD}`."
        ) from error
    return library


_LIBRARY = _load()
if build_info().instruction_set == "baseline":
    warnings.warn("lagssm is running without AVX2, AVX-512 or NEON: it will be slow", stacklevel=2)
