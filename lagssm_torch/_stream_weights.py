"""What a Stream copies from a module, if it can compute all that the module would."""

from typing import Any

from torch import nn

from ._hooks import PARAMETER_HOOKS
from ._inputs import require_one_way
from .block import LagSSMBlock
from .layer import LagSSMLayer
from .stack import LagSSMStack

_COMPUTING = ("__call__", "forward", "step", "_run", "_normed", "_added")


def _require_plain(module: Any, kind: type[nn.Module], name: str, expected: str = "") -> None:
    """Also runs the hooks that supply parameters, as a call would."""
    refusal = f"a Stream cannot copy {name}"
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
    A, B = layer._matrices(layer._current_buffers())
    return {"name": name, "A": A, "B": B, "C": layer.C, "D": layer.D}


def _of_stage(module: Any, name: str) -> dict[str, Any]:
    if not isinstance(module, LagSSMBlock):
        return _of_layer(
            module, name, "a LagSSMLayer, a LagSSMBlock, a list of them or a LagSSMStack"
        )
    norm, mix = module.norm, module.mix
    _require_plain(module, LagSSMBlock, name)
    _require_plain(norm, nn.LayerNorm, f"{name}.norm")
    _require_plain(mix, nn.Linear, f"{name}.mix")
    if tuple(norm.normalized_shape) != (module.channels,):
        raise ValueError(
            f"{name}.norm must normalize (channels,) = ({module.channels},), "
            f"got {tuple(norm.normalized_shape)}"
        )
    return _of_layer(module.layer, f"{name}.layer") | {
        "name": name,
        "mix_weight": mix.weight,
        "mix_bias": mix.bias,
        "norm_weight": norm.weight,
        "norm_bias": norm.bias,
        "epsilon": norm.eps,
    }


def is_list(module: Any) -> bool:
    return type(module) is nn.ModuleList or isinstance(module, (list, tuple))


def stream_weights(module: Any) -> list[dict[str, Any]]:
    """As StreamWeights in csrc/lagssm/nn/stream/weights.h, for each layer or block."""
    if isinstance(module, LagSSMStack):
        _require_plain(module, LagSSMStack, "module")
        return [_of_stage(each, f"module.blocks[{i}]") for i, each in enumerate(module.blocks)]
    if is_list(module):
        return [_of_stage(each, f"module[{i}]") for i, each in enumerate(module)]
    return [_of_stage(module, "module")]
