"""Graphs that run without lagssm: ONNX files, and programs that torch alone can load.

Both hold the portable form. Its tables are built from the layer's real tensors, outside the graph.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .buffered import LEARNED_TIMING
from .checker import BufferChecker, checkers
from .convert import precise_device
from .tracing import outside_the_graph, writing_a_program

_ops = torch.ops.lagssm


def export_program(
    model: nn.Module,
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any] | None = None,
    dynamic_shapes: Any = None,
) -> "torch.export.ExportedProgram":
    """Exports a model with none of lagssm's operators, so that torch alone can load and run it.

    Args:
        model: any module with lagssm's layers in it. Their `dt` and carriers become constants.
        args: example inputs, as for `torch.export.export`.
        kwargs: likewise.
        dynamic_shapes: likewise.

    Returns:
        A program for `torch.export.save`. It holds the portable form, which is slower.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    token = writing_a_program.set(True)
    try:
        program = torch.export.export(model, args, kwargs, dynamic_shapes=dynamic_shapes)
        program = program.run_decompositions()
    finally:
        writing_a_program.reset(token)
    for node in program.graph.nodes:
        if getattr(node.target, "namespace", None) == "lagssm":
            raise ValueError(
                f"model calls {node.target}, which torch alone cannot run. Call the layers, "
                "lag.convolve, or the operators whose names end in _portable"
            )
    return program


def are_constant(checker: BufferChecker, traced: Mapping[str, Any]) -> bool:
    """Whether A and B follow from the layer's own tensors, as the exporter sees them in `traced`.

    They do not if the graph computes one of those, as under pruning.
    """
    learned = [
        name for name, learns in zip(LEARNED_TIMING, checker.form[::2], strict=True) if learns
    ]
    sources = checker.buffer_names[1:] + learned
    return all([_stands_for(traced.get(name), checker, name) for name in sources])


def constant_matrices(checker: BufferChecker) -> tuple[Tensor, Tensor]:
    return outside_the_graph(_matrices, checker.number)


def constant_tables(checker: BufferChecker, u: Tensor) -> tuple[Tensor, Tensor]:
    """A and B for the dynamics "tables"."""
    from torch.fx.experimental.symbolic_shapes import has_static_value  # slow to import

    length = int(u.shape[1]) if has_static_value(u.shape[1]) else None
    dtype = torch.float64 if u.dtype == torch.float64 else torch.float32
    return outside_the_graph(_tables, checker.number, dtype, length)


def _stands_for(traced: Any, checker: BufferChecker, name: str) -> bool:
    if traced is None or torch.compiler.is_dynamo_compiling():
        return traced is not None
    if not hasattr(
        traced, "fake_mode"
    ):  # a replacement, or the exporter does not know of this layer
        checker.real[name] = traced
        return True
    real = checker.real.get(name)
    return real is not None and traced.fake_mode.from_tensor(real, static_shapes=True) is traced


@contextmanager
def _untraced() -> Iterator[None]:
    with torch.utils._python_dispatch._disable_current_modes(), torch.no_grad():
        yield


@_untraced()
def _matrices(number: int) -> tuple[Tensor, Tensor]:
    checker = checkers[number]
    with torch._C.DisableTorchFunction():
        real = checker.real | checker.checked(checker.real)
    if "A" in real:
        return real["A"], real["B"]
    dt, carrier = real.get("dt"), real.get("carrier")
    if (log_dt := real.get("log_dt")) is not None:
        dt = log_dt.to(precise_device(log_dt.device)).double().exp()
    if "carrier_shift" in real:
        carrier = _ops._shifted_carriers(real["initial_carrier"], real["carrier_shift"], dt)
    system = real["generator"], real["impulse"]
    A, B = _ops._learned_matrices(*system, dt, carrier, checker.hold, *checker.memory_key)
    return A.clone(), B.clone()  # those may belong to the cache


@_untraced()
def _tables(number: int, dtype: torch.dtype, length: int | None) -> tuple[Tensor, Tensor]:
    return _ops._exported_tables(*_matrices(number), dtype, length)
