"""Lag operator state space layers: pick a time warp and a basis, and get a memory."""

from ._library import BuildInfo, __version__, build_info

# isort: split
from . import bands, bases, distributed, warps
from ._core import ConvergenceError
from ._export import About, Knob, export
from ._nn import flops  # noqa: F401
from ._nn.standalone import export_program
from .band_energy import BandEnergy
from .bases import Basis
from .block import LagSSMBlock
from .checkpoint import CheckpointError, load_checkpoint, read_extras, save_checkpoint
from .functional import convolve
from .layer import LagSSMLayer, frozen, resampled
from .memory import Memory, TimeVaryingMemory
from .model import LagSSMModel
from .stack import LagSSMStack
from .stream import Stream
from .time_varying import TimeVaryingLayer
from .warps import TimeWarp, Warp

__all__ = [
    "About",
    "BandEnergy",
    "Basis",
    "BuildInfo",
    "CheckpointError",
    "ConvergenceError",
    "Knob",
    "LagSSMBlock",
    "LagSSMLayer",
    "LagSSMModel",
    "LagSSMStack",
    "Memory",
    "Stream",
    "TimeVaryingLayer",
    "TimeVaryingMemory",
    "TimeWarp",
    "Warp",
    "__version__",
    "bands",
    "bases",
    "build_info",
    "convolve",
    "distributed",
    "export",
    "export_program",
    "frozen",
    "load_checkpoint",
    "read_extras",
    "resampled",
    "save_checkpoint",
    "warps",
]
