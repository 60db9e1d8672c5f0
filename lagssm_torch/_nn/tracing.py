"""What the layers do differently while they are traced."""

import sys
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch

writing_a_program = ContextVar("writing_a_program", default=False)
_example_has_a_one = ContextVar("example_has_a_one", default=False)


def has_no_data(tensor: torch.Tensor) -> bool:
    """Whether it is a meta or a fake tensor, or a shard of one."""
    local = tensor.to_local() if hasattr(tensor, "to_local") else tensor
    return local.untyped_storage().device.type == "meta"


def outside_the_graph(function: Callable[..., Any], *constants: Any) -> Any:
    """Calls the function now. Under torch.compile, its result is a constant of the graph."""
    if not torch.compiler.is_dynamo_compiling():
        return function(*constants)
    from .compiling import call_while_tracing

    return call_while_tracing(function, *constants)


def after(values: torch.Tensor, signature: torch.Tensor) -> torch.Tensor:
    """The same values. A compiled graph drops what it does not use, which for a call that needs no
    buffer would be their check. This makes the values depend on the checked signature."""
    if not torch.compiler.is_compiling() or is_exporting():
        return values
    return values + (signature[0] == 0).to(values.device)


def is_exporting() -> bool:
    """Asked outside the graph too, since torch 2.9 says yes to whatever torch.compile traces."""
    return torch.compiler.is_exporting() and outside_the_graph(_is_exporting)


def _is_exporting() -> bool:
    return torch.compiler.is_exporting()


def is_exporting_standalone() -> bool:
    """Whether the graph that is being traced must run without lagssm."""
    return torch.compiler.is_exporting() and outside_the_graph(is_writing_standalone)


def is_writing_standalone() -> bool:
    """The same, but also before and after the exporter traces."""
    return writing_a_program.get() or (
        "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()
    )


def refuse_a_dynamic_size_of_one(u: torch.Tensor) -> None:
    """Torch 2.9's ONNX exporter marks such a size as dynamic, and then builds the 1 in."""
    # After an error it tries again under Dynamo, which hides the sizes, so the verdict is kept.
    if not torch.compiler.is_dynamo_compiling():
        shape: tuple[object, ...] = u.shape
        sizes = [size.node.hint for size in shape if isinstance(size, torch.SymInt)]
        _example_has_a_one.set(1 in sizes)
    outside_the_graph(_refuse_that_example)


def _refuse_that_example() -> None:
    if _example_has_a_one.get() and torch.__version__[:4] == "2.9." and not writing_a_program.get():
        raise ValueError(
            "a dynamic size of the example is 1, so torch 2.9 would write an ONNX file that fails "
            "at any other size; give an example with at least 2 rows and samples, or upgrade torch"
        )
