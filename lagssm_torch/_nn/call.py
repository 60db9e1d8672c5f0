"""A call of the recurrence as one value. csrc/lagssm/ops/call.h describes its fields."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .. import _core
from .tracing import is_exporting_standalone, refuse_a_dynamic_size_of_one

Request = Literal["ssm", "outputs", "states", "encode"]
_RUN = torch.ops.lagssm._run.default


class Call(NamedTuple):
    """The arguments of the operator lagssm::_run, in its order."""

    u: Tensor
    A: Tensor | None = None
    B: Tensor | None = None
    C: Tensor | None = None
    D: Tensor | None = None
    state: Tensor | None = None
    decays: Tensor | None = None
    log_dt: Tensor | None = None
    C_reverse: Tensor | None = None
    carrier: Tensor | None = None
    carrier_shift: Tensor | None = None
    lengths: Tensor | None = None
    resets: Tensor | None = None
    choice: Tensor | None = None
    request: Request = "ssm"
    dynamics: Literal["matrices", "timescales", "decays", "choices", "tables"] = "matrices"
    direction: Literal["forward", "both"] = "forward"
    hold: str = "zoh"
    size: int | None = None


def run(call: Call) -> list[Tensor]:
    """What the call requests: y and the last state, or one result."""
    if not is_exporting_standalone():
        return _RUN(*call)
    if call.dynamics == "decays" and (call.size or 0) > _core.MOST_ADAPTIVE_STATES:
        raise NotImplementedError(
            "steps and TimeVaryingLayer cannot be exported to ONNX, or by export_program, with "
            "over "
            f"{_core.MOST_ADAPTIVE_STATES} states; got {call.size}"
        )
    refuse_a_dynamic_size_of_one(call.u)
    return torch.ops.lagssm._run_for_onnx.default(*call)
