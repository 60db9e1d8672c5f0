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
