"""The fused linear maps of a tanh block and a model compute what their modules would."""

import copy

import pytest
import torch
from oracle import error
from torch import nn
from torch.nn.utils import parametrizations, prune

import lagssm_torch as lag


def by_formula(x, weight, bias, residual, tanh, exp):
    y = nn.functional.linear(x.tanh() if tanh else x, weight, bias)
    return (y.clamp(max=20).exp() if exp else y) + (0 if residual is None else residual)


@pytest.mark.parametrize("rows", [1, 67, 3001])
@pytest.mark.parametrize(
    ("inputs", "outputs"),
    [(1, 1), (1, 16), (24, 1), (5, 3), (3, 5), (24, 24), (7, 7), (48, 48), (96, 17), (97, 97)],
)
@pytest.mark.parametrize("form", ["plain", "tanh", "exp"])
def test_results_and_gradients(form, inputs, outputs, rows, two_threads):
    shapes = [(2, rows, inputs), (outputs, inputs), (outputs,)]
    shapes += [shapes[0]] * (form == "tanh" and inputs == outputs)
    given, seed, results = (
        [torch.randn(shape) / 2 for shape in shapes],
        torch.rand(2, rows, outputs) - 0.3,
        [],
    )
    for function, dtype in ((torch.ops.lagssm._dense, torch.float32), (by_formula, torch.float64)):
        leaves = [x.to(dtype).requires_grad_() for x in map(torch.clone, given)]
        y = function(*[*leaves, None][:4], form == "tanh", form == "exp")
        results.append([y, *torch.autograd.grad(y, leaves, seed.to(dtype))])
    assert max(map(error, *results)) < 2e-5


def model():
    return lag.LagSSMModel(2, 1, 6, 2, kind="tanh", adaptive=True)


def test_second_derivatives_and_batched_gradients():
    single, x = model(), torch.randn(2, 20, 2)
    results = []
    for own in (single, copy.deepcopy(single).double()):
        u = x.to(own.head.weight).requires_grad_()
        y = own(u)[0]
        (rows,) = torch.autograd.grad(
            y, u, torch.stack([y, 2 * y]).detach(), True, is_grads_batched=True
        )
        (slope,) = torch.autograd.grad(y.sin().sum(), u, create_graph=True)
        results.append([rows, *torch.autograd.grad(slope.square().sum(), list(own.parameters()))])
    assert max(map(error, *results)) < 1e-4


class Doubled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


CHANGES = {
    "hook": lambda part: part.register_forward_hook(lambda _, __, y: 2 * y),
    "pre-hook": lambda part: part.register_forward_pre_hook(lambda _, x: (2 * x[0],)),
    "backward hook": lambda part: part.register_full_backward_hook(
        lambda _, grads, __: (2 * grads[0],)
    ),
    "global hook": lambda part: nn.modules.module.register_module_forward_hook(
        lambda own, _, y: 2 * y if own is part else None
    ),
    "subclass": lambda part: setattr(part, "__class__", Doubled),
    "forward": lambda part: setattr(part, "forward", lambda x: 2 * nn.Linear.forward(part, x)),
    "pruned": lambda part: prune.l1_unstructured(part, "weight", 0.5) and None,
    "parametrised": lambda part: parametrizations.weight_norm(part) and None,
    "no bias": lambda part: setattr(part, "bias", None),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    "name", ["encoder", "head", "stack.blocks.0.mix", "stack.blocks.1.step_map"]
)
def test_a_changed_part_is_called_as_a_module(name, change):
    own, x = model(), torch.randn(2, 20, 2, requires_grad=True)
    own.stack.blocks[1].step_map.weight.detach().normal_(std=0.2)
    handle = CHANGES[change](own.get_submodule(name))

    def by_modules(x):
        x = own.encoder(x)
        for block in own.stack.blocks:
            x = x + block.mix(block.layer(x, steps=block.step_map(x).exp())[0].tanh())
        return own.head(x)

    try:
        results = [
            [y, *torch.autograd.grad(y.sin().sum(), [x, *own.parameters()], retain_graph=True)]
            for y in (own(x)[0], by_modules(x))
        ]
    finally:
        if handle is not None:
            handle.remove()
    assert max(map(error, *results)) < 2e-5


def test_autocast_reaches_the_linear_maps():
    with torch.autocast("cpu", torch.bfloat16):
        assert model()(torch.randn(2, 20, 2))[0].dtype == torch.bfloat16
