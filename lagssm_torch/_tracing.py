"""What the layers do differently while they are traced."""

from typing import Any

import torch
from torch._subclasses.fake_tensor import is_fake


def has_no_data(tensor: torch.Tensor) -> bool:
    return tensor.is_meta or is_fake(tensor)


def is_exporting_to_onnx() -> bool:
    return torch.compiler.is_exporting() and _is_in_onnx_export()


def _is_in_onnx_export() -> bool:
    return torch.onnx.is_in_onnx_export()


# A strict export would take it for False. This is torch.compiler.assume_constant_result, without
# the seconds that importing the compiler takes.
_is_in_onnx_export._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _traced_layer(context: Any, name: str) -> Any:
    return context.get_local(name)._i_will_not_complain_if_bc_breaks_VariableTracker().value


def settle_while_compiling(context: Any) -> None:
    """Runs once, outside the graph, on the layer whose `_settle` torch.compile is tracing."""
    arguments = (context.get_local(name) for name in ("strict", "unedited_for"))
    layer = _traced_layer(context, "self")
    layer._settle_now(*(argument.as_python_constant() for argument in arguments))


def is_unedited_while_compiling(layer: Any) -> bool:
    """Whether the buffers are the memory's as the graph is made. Other tracers cannot tell."""
    if not torch.compiler.is_dynamo_compiling():
        return False
    from torch._dynamo.comptime import comptime  # slow to import

    comptime(_examine)
    return _last_finding()


# Code that runs outside the graph cannot return a value to it, but a constant function can.
_findings: list[bool] = []


def _examine(context: Any) -> None:
    layer = _traced_layer(context, "layer")
    _findings.append(layer._keeper.is_unedited(layer._buffers))


def _last_finding() -> bool:
    return _findings.pop()


_last_finding._dynamo_marked_constant = True  # type: ignore[attr-defined]
