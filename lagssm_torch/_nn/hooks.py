"""Lets hooks act in `step`, `states` and `encode`, although torch runs them only around `forward`.

Pruning, FSDP and offloading all supply a module's parameters from hooks. So where there are any,
these methods go by way of a call to the module.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
from torch import nn
from torch.nn.utils import prune
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

_being_called: ContextVar[tuple[int, ...]] = ContextVar("being_called", default=())
# These only supply parameters.
PARAMETER_HOOKS = (prune.BasePruningMethod, SpectralNorm, WeightNorm)


class HookedModule(nn.Module):
    """Notes that its hooks are running, so that one which calls `states` is not run again."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        has_hooks = self._forward_hooks or self._forward_pre_hooks
        if not has_hooks or torch.compiler.is_dynamo_compiling():
            return super().__call__(*args, **kwargs)
        token = _being_called.set((*_being_called.get(), id(self)))
        try:
            return super().__call__(*args, **kwargs)
        finally:
            _being_called.reset(token)


def call_module(module: nn.Module, *args: Any, **kwargs: Any) -> Any:
    while len(args) > 1 and args[-1] is None:  # hooks see only what the user passed
        args = args[:-1]
    return module(*args, **{name: value for name, value in kwargs.items() if value is not None})


def needs_a_call(module: nn.Module, forward: Callable[..., Any]) -> bool:
    """Whether hooks are waiting, which a call would run around `forward`."""
    if not (
        module._forward_pre_hooks
        or module._forward_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or "forward" in module.__dict__  # as accelerate attaches its own
    ):
        return False
    if not torch.compiler.is_dynamo_compiling() and id(module) in _being_called.get():
        return False
    if type(module).forward is forward:
        return True
    # A subclass's forward means something else, and so do hooks around it. Except these.
    for hook in module._forward_pre_hooks.values():
        if isinstance(hook, PARAMETER_HOOKS):
            hook(module, ())
    return False
