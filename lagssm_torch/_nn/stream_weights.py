"""What a Stream or an export copies from a module, if it can compute all that the module would."""

from typing import Any

from torch import nn

from .. import _core
from ..block import LagSSMBlock
from ..layer import LagSSMLayer
from ..model import LagSSMModel
from ..stack import LagSSMStack
from .hooks import PARAMETER_HOOKS
from .inputs import require_one_way

_COMPUTING = ("__call__", "forward", "step", "_run", "_normed", "_adapted", "_added")


def _require_plain(module: Any, kind: type[nn.Module], name: str, expected: str = "") -> None:
    """Also runs the hooks that supply parameters, as a call would."""
    refusal = f"the streaming engine cannot copy {name}"
    if not isinstance(module, kind):
        got = f"{type(module).__module__}.{type(module).__qualname__}"
        advice = ". Merge the adapter first" if hasattr(module, "base_layer") else ""
        raise TypeError(
            f"{refusal}, which is a {got}; expected {expected or 'a ' + kind.__name__}{advice}"
        )
    for method in _COMPUTING:
        own = getattr(type(module), method, None)
        if hasattr(kind, method) and (method in vars(module) or own is not getattr(kind, method)):
            raise TypeError(f"{refusal}, which has a {method} of its own, not {kind.__name__}'s")
    before = list(module._forward_pre_hooks.values())
    if module._forward_hooks or not all(isinstance(hook, PARAMETER_HOOKS) for hook in before):
        raise ValueError(f"{refusal}, which has hooks that it would not run; remove them first")
    for hook in before:
        hook(module, ())


def _of_layer(layer: Any, name: str, expected: str = "") -> dict[str, Any]:
    _require_plain(layer, LagSSMLayer, name, expected)
    require_one_way(layer, "stream")
    buffers = layer._current_buffers()
    A, B = layer._matrices(buffers)
    stage = {
        "name": name,
        "kind": _core.StageKind.layer,
        "A": A,
        "B": B,
        "C": layer.C,
        "D": layer.D,
    }
    if layer._learns and layer.memory.is_exact:
        stage["generator"], stage["impulse"] = layer._pair(buffers, "generator", "impulse")
    origin = {"memory": layer.memory._native, "hold": layer.hold}
    return stage | origin | {"dt": layer.dt, "carrier": layer.carrier}


def _of_part(owner: Any, part: str, kind: type[nn.Module], name: str) -> dict[str, Any]:
    module = getattr(owner, part)
    _require_plain(module, kind, f"{name}.{part}")
    return {f"{part}.weight": module.weight, f"{part}.bias": module.bias}


def _of_stage(module: Any, name: str) -> dict[str, Any]:
    if not isinstance(module, LagSSMBlock):
        return _of_layer(
            module,
            name,
            "a LagSSMLayer, a LagSSMBlock, a list of them, a LagSSMStack or a LagSSMModel",
        )
    _require_plain(module, LagSSMBlock, name)
    own = {"name": name, "kind": getattr(_core.StageKind, module.kind)}
    own |= _of_part(module, "mix", nn.Linear, name)
    norm = module.norm
    if module.kind == "gated":
        own |= _of_part(module, "norm", nn.LayerNorm, name) | {"epsilon": norm.eps}
        if tuple(norm.normalized_shape) != (module.channels,):
            raise ValueError(
                f"{name}.norm must normalize (channels,) = ({module.channels},), "
                f"got {tuple(norm.normalized_shape)}"
            )
    elif norm is not None:
        raise TypeError(
            f"the streaming engine cannot copy {name}, which is a tanh block with a norm"
        )
    own = _of_layer(module.layer, f"{name}.layer") | own
    if module.step_map is not None:
        module.layer._current_buffers(unedited_for="steps")
        own |= _of_part(module, "step_map", nn.Linear, name) | {"rate": module.layer._legs_rate}
    return own


def _of_stack(stack: Any, name: str) -> dict[str, Any]:
    _require_plain(stack, LagSSMStack, name)
    return {
        "stages": [_of_stage(each, f"{name}.blocks[{i}]") for i, each in enumerate(stack.blocks)]
    }


def is_list(module: Any) -> bool:
    return type(module) is nn.ModuleList or isinstance(module, (list, tuple))


def stream_weights(module: Any) -> dict[str, Any]:
    """As StreamWeights in csrc/lagssm/nn/stream/weights.h."""
    if isinstance(module, LagSSMModel):
        _require_plain(module, LagSSMModel, "module")
        encoder, head = (
            _of_part(module, part, nn.Linear, "module") for part in ("encoder", "head")
        )
        return _of_stack(module.stack, "module.stack") | encoder | head
    if isinstance(module, LagSSMStack):
        return _of_stack(module, "module")
    if is_list(module):
        return {"stages": [_of_stage(each, f"module[{i}]") for i, each in enumerate(module)]}
    return {"stages": [_of_stage(module, "module")]}
