"""Lets hooks act in `step`, `states` and `encode`, although torch runs them only around `forward`.

Pruning, FSDP and offloading all supply a module's parameters from hooks. So where there are any,
these methods go by way of a call to the module.
"""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.nn.utils import prune
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

_CALL = nn.Module.__call__.__code__
# These only supply parameters.
PARAMETER_HOOKS = (prune.BasePruningMethod, SpectralNorm, WeightNorm)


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
    if not torch.compiler.is_dynamo_compiling() and _is_being_called(module):
        return False
    if type(module).forward is forward:
        return True
    # A subclass's forward means something else, and so do hooks around it. Except these.
    for hook in module._forward_pre_hooks.values():
        if isinstance(hook, PARAMETER_HOOKS):
            hook(module, ())
    return False


def _is_being_called(module: nn.Module) -> bool:
    """As when a hook asks for the module's `states`. A flag would tax every call, hooked or not."""
    frame = inspect.currentframe()
    while frame and not (frame.f_code is _CALL and frame.f_locals["self"] is module):
        frame = frame.f_back
    return frame is not None
