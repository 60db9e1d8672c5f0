"""The uses of a layer that take the portable form."""

import torch
from timing import Work
from torch import Tensor, func, nn
from torch.autograd import forward_ad


def transformed(layer: nn.Module, u: Tensor) -> dict[str, Work]:
    weights = {name: parameter.detach() for name, parameter in layer.named_parameters()}
    tangents = {name: torch.randn_like(weight) for name, weight in weights.items()}
    direction = torch.randn_like(u)

    def outputs(own: dict[str, Tensor], x: Tensor) -> Tensor:
        return func.functional_call(layer, own, (x,))[0]

    def loss(own: dict[str, Tensor], x: Tensor) -> Tensor:
        return outputs(own, x).square().sum()

    def forward_mode() -> object:
        with forward_ad.dual_level():
            duals = {name: forward_ad.make_dual(weights[name], tangents[name]) for name in weights}
            return forward_ad.unpack_dual(outputs(duals, forward_ad.make_dual(u, direction)))

    def penalty() -> object:
        x = u.detach().requires_grad_()
        (slope,) = torch.autograd.grad(layer(x)[0].square().sum(), x, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), [x, *layer.parameters()])

    return {
        "func.grad": lambda: func.grad(loss, (0, 1))(weights, u),
        "func.vmap": lambda: func.vmap(outputs, (None, 0))(weights, u.unsqueeze(1)),
        "func.vmap of grad": lambda: func.vmap(func.grad(loss), (None, 0))(weights, u.unsqueeze(1)),
        "func.jvp": lambda: func.jvp(outputs, (weights, u), (tangents, direction)),
        "forward-mode AD": forward_mode,
        "gradient penalty": penalty,
    }
