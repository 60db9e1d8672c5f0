import pytest
import torch
from opacus import PrivacyEngine
from oracle import error
from torch.func import functional_call, grad, vmap
from torch.utils.data import DataLoader, TensorDataset

import lagssm_torch as lag


@pytest.mark.filterwarnings("ignore:Secure RNG")
@pytest.mark.parametrize("learn_dt", [False, True])
def test_the_recipe_clips_each_sample_s_own_gradient(learn_dt):
    block = lag.LagSSMBlock(4, basis=lag.bases.Legendre(8), learn_dt=learn_dt, dtype=torch.float64)
    x = torch.randn(5, 20, 4, dtype=torch.float64)
    clipped = []
    for sample in x:
        own = torch.autograd.grad(block(sample[None])[0].square().mean(), block.parameters())
        flat = torch.nn.utils.parameters_to_vector(own)
        clipped.append(flat * (0.1 / (flat.norm() + 1e-6)).clamp(max=1))
    before = torch.nn.utils.parameters_to_vector(block.parameters())

    _, optimizer, _ = PrivacyEngine().make_private(
        module=block,
        optimizer=torch.optim.SGD(block.parameters(), 1.0),
        data_loader=DataLoader(TensorDataset(x), batch_size=5),
        noise_multiplier=0.0,
        max_grad_norm=0.1,
        grad_sample_mode="no_op",
    )

    def loss(weights, sample):
        return functional_call(block, weights, sample[None])[0].square().mean()

    weights = {name: parameter.detach() for name, parameter in block.named_parameters()}
    for name, gradients in vmap(grad(loss), in_dims=(None, 0))(weights, x).items():
        block.get_parameter(name).grad_sample = gradients
    optimizer.step()
    moved = before - torch.nn.utils.parameters_to_vector(block.parameters())
    assert error(moved, sum(clipped) / 5) < 1e-9
