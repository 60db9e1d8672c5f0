"""What `--check` runs on a device, each held to a float64 loop on the CPU."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..bases import Legendre
from ..layer import LagSSMLayer

_ops = torch.ops.lagssm


@dataclass(frozen=True)
class Case:
    name: str
    op: str
    given: str
    """The operator's arguments. Those with a star get gradients."""
    shape: tuple[int, int, int] = (3, 10, 300)
    size: int = 64
    dtype: torch.dtype = torch.float32
    algorithm: str | None = None


def operator_cases(device: torch.device) -> Iterator[Case]:
    training = Case("training", "outputs", "u* A B C* D*")
    general = Case("every gradient", "ssm", "u* A* B* C* D* state* lengths")
    yield from (training, general, replace(general, name="float64", dtype=torch.float64))
    yield replace(training, name="float16", dtype=torch.float16)
    yield replace(training, name="bfloat16", dtype=torch.bfloat16)
    yield replace(general, name="a large state", shape=(2, 3, 140), size=130)
    yield Case("a long signal", "ssm", "u* A B C* D*", (1, 2, 8400), 16)
    yield Case("one step", "ssm", "u A B C D state", (3, 10, 1))
    yield Case("every state", "states", "u* A* B* state* lengths", (2, 3, 140))
    yield Case("steps that vary", "legs_ssm", "u* decays* C* D* state* lengths", (2, 3, 20), 40)
    adaptive = Case("adaptive steps", "legs_ssm", "u* decays* C* D* state* lengths", size=4)
    yield from (adaptive, replace(adaptive, name="adaptive steps in float64", dtype=torch.float64))
    yield replace(
        adaptive, name="adaptive steps, eight states in float16", size=8, dtype=torch.float16
    )
    yield Case("convolve", "convolve", "u* kernel*")
    for name in ("partitioned", "chunked", "direct", "segmented") if device.type == "cpu" else ():
        yield replace(training, name=name, algorithm=name)
    few = replace(general, size=4, algorithm="recurrent" if device.type == "cpu" else None)
    yield replace(few, name="few states")
    yield replace(few, name="few states in float64", dtype=torch.float64)
    yield replace(few, name="eight states in float16", size=8, dtype=torch.float16)
    yield replace(few, name="few states, a long signal", shape=(1, 2, 8400))
    yield replace(
        few,
        name="few states, every state",
        op="states",
        given="u* A* B* state* lengths",
        algorithm=None,
    )


def layer_cases() -> dict[str, dict[str, Any]]:
    """Options of layers that are called with resets."""
    learned = {"learn_dt": True, "basis": Legendre(3), "dt": [0.003, 0.05]}
    on_carriers = learned | {"carrier": [0.01, 0.3], "learn_carrier": True}
    return {
        "resets": {"basis": Legendre(4)},
        "resets, many states": {"basis": Legendre(16)},
        "both directions": {"basis": Legendre(4), "bidirectional": True},
        "learned timescales": learned,
        "learned timescales, many states": learned | {"basis": Legendre(16)},
        **{
            f"learned carriers, {hold}": on_carriers | {"hold": hold}
            for hold in ("zoh", "foh", "dirac")
        },
    }


def _operands(case: Case) -> dict[str, Tensor]:
    (batch, channels, length), size = case.shape, case.size
    layer = LagSSMLayer(channels, basis=Legendre(size), dt=[0.003, 0.05])
    shapes = {"u": (batch, length, channels), "C": (channels, size), "D": (channels,)}
    shapes |= {"state": (batch, channels, size), "kernel": (channels, length)}
    return {name: torch.randn(shape).to(case.dtype) for name, shape in shapes.items()} | {
        "A": layer.A,
        "B": layer.B,
        "decays": 0.1 * torch.rand(batch, length, 2, dtype=torch.float64),
        "lengths": torch.linspace(length, 1, batch).long(),
    }


def _results(case: Case, suffix: str, place: Callable[[Tensor], Tensor]) -> list[Tensor]:
    """The operator's results, then the gradients."""
    torch.manual_seed(0)
    operands = _operands(case)
    given = {
        name.rstrip("*"): place(operands[name.rstrip("*")]).detach().requires_grad_("*" in name)
        for name in case.given.split()
    }
    results = getattr(_ops, case.op + suffix)(**given)
    results = [results] if isinstance(results, Tensor) else list(results)
    seeds = [torch.randn(each.shape).to(case.dtype).to(each) for each in results]
    leaves = [each for each in given.values() if each.requires_grad]
    results += torch.autograd.grad(results, leaves, seeds) if leaves else ()
    return [each.detach().cpu().double() for each in results]


def operator_error(case: Case, device: torch.device) -> float:
    expected = _results(case, "_reference", lambda x: x.double() if x.is_floating_point() else x)
    _ops._force_algorithm(case.algorithm)
    try:
        actual = _results(case, "", lambda x: x.to(device))
    finally:
        _ops._force_algorithm(None)
    return _largest_error(actual, expected)


def _largest_error(actual: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    pairs = zip(actual, expected, strict=True)
    errors = [(a.cpu().double() - e).abs().max() / e.abs().max() for a, e in pairs]
    return torch.stack(errors).nan_to_num(math.inf, math.inf).max().item()


def _by_loop(layer: LagSSMLayer, u: Tensor, cut: int) -> Tensor:
    """The layer's outputs with a reset before sample `cut`."""
    A, B, pieces = layer.A, layer.B, []
    for piece in u.tensor_split([cut], 1):
        y = _ops.outputs_reference(piece, A, B, layer.C, layer.D)
        if layer.bidirectional:
            y = y + _ops.outputs_reference(piece.flip(1), A, B, layer.C_reverse).flip(1)
        pieces.append(y)
    return torch.cat(pieces, 1)


def layer_error(options: dict[str, Any], device: torch.device) -> float:
    torch.manual_seed(0)
    layer, (u, seed), cut = LagSSMLayer(5, **options), torch.randn(2, 2, 300, 5), 170
    precise, resets = copy.deepcopy(layer).double(), (torch.arange(300) == cut).repeat(2, 1)

    def trained(own: LagSSMLayer, forward: Callable[[Tensor], Tensor]) -> list[Tensor]:
        x = u.to(own.C).detach().requires_grad_()
        y = forward(x)
        return [y, *torch.autograd.grad(y, [x, *own.parameters()], seed.to(y))]

    return _largest_error(
        trained(layer.to(device), lambda x: layer(x, resets=resets.to(device))[0]),
        trained(precise, lambda x: _by_loop(precise, x, cut)),
    )


def graph_error(device: torch.device) -> float:
    """Replays a graph of both kinds of kernel, before and after A is edited."""
    torch.manual_seed(0)
    layers = [LagSSMLayer(5, basis=Legendre(size), device=device) for size in (4, 64)]
    calls = [(torch.randn(2, 300, 5, device=device), x.A, x.B, x.C.detach()) for x in layers]
    graph, errors = torch.cuda.CUDAGraph(), []
    with torch.cuda.device(device):
        for call in calls:
            _ops.outputs(*call)
        with torch.cuda.graph(graph, stream=torch.cuda.Stream()):
            results = [_ops.outputs(*call) for call in calls]
        for factor in (1, 1, 0.99):
            for _, A, _, _ in calls:
                A.mul_(factor)
            graph.replay()
            known = [_ops.outputs_reference(*(x.cpu().double() for x in call)) for call in calls]
            errors.append(_largest_error(results, known))
    return max(errors)
