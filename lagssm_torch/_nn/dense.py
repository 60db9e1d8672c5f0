"""Calls a linear module with the activations around it, in one pass if nothing could tell."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as modules

from .. import _core

_DENSE = torch.ops.lagssm._dense.default
_LINEAR_FORWARD = nn.Linear.forward
_LARGEST_LOG_STEP: float = _core.LARGEST_LOG_STEP


def _is_only_linear(module: Any) -> bool:
    """Whether calling it would run nothing but `functional.linear` on its two parameters."""
    return (
        type(module).forward is _LINEAR_FORWARD
        and type(module).__call__ is nn.Module.__call__
        and "forward" not in module.__dict__
        and len(module._parameters) == 2
        and not (
            module._modules  # parametrisations
            or module._forward_hooks
            or module._forward_pre_hooks
            or module._backward_hooks
            or module._backward_pre_hooks
            or modules._global_forward_hooks
            or modules._global_forward_pre_hooks
            or modules._global_backward_hooks
            or modules._global_backward_pre_hooks
        )
    )


def dense(
    module: Any, x: Tensor, residual: Tensor | None = None, tanh: bool = False, exp: bool = False
) -> Tensor:
    """residual + exp(module(tanh(x))), or any part of that. The exp is that of adaptive steps."""
    if x.is_cpu and not torch.compiler.is_compiling() and _is_only_linear(module):
        weight, bias = module.weight, module.bias
        if not torch.overrides.has_torch_function_variadic(x, weight, bias, residual):
            return _DENSE(x, weight, bias, residual, tanh, exp)
    y = module(x.tanh() if tanh else x)
    if exp:
        y = (y.float() if y.element_size() < 4 else y).clamp(max=_LARGEST_LOG_STEP).exp()
    return y if residual is None else residual + y
