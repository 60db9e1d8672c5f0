import copy

import pytest
import torch
from oracle import error
from peft import LoraConfig, PeftModel, get_peft_model

import lagssm_torch as lag

CALLS = {"forward": lambda model, x: model(x)[0], "step": lambda model, x: model.step(x[:, 0])[0]}


@pytest.mark.parametrize("method", CALLS)
@pytest.mark.parametrize(
    "options",
    [
        dict(target_modules=["mix"]),
        dict(target_modules=["mix"], use_dora=True),
        dict(target_modules=["mix"], modules_to_save=["layer"]),
        dict(target_modules=[], target_parameters=["layer.C"]),
    ],
)
def test_an_adapter_trains_saves_and_merges(options, method, tmp_path):
    base, x, call = lag.LagSSMBlock(8), torch.randn(2, 40, 8), CALLS[method]
    model = get_peft_model(copy.deepcopy(base), LoraConfig(r=2, **options))
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    optimizer = torch.optim.Adam(trained, 0.05)
    for _ in range(3):
        optimizer.zero_grad()
        call(model, x).square().mean().backward()
        optimizer.step()
    assert all(parameter.grad.any() for parameter in trained)
    y = call(model, x)
    assert error(y, call(base, x)) > 0.01
    with model.disable_adapter():
        assert error(call(model, x), call(base, x)) < 1e-6

    model.save_pretrained(tmp_path / "adapter")
    assert error(call(PeftModel.from_pretrained(base, tmp_path / "adapter"), x), y) < 1e-6
    lag.save_checkpoint(model, tmp_path / "model.pt")
    fresh = get_peft_model(lag.LagSSMBlock(8), LoraConfig(r=2, **options))
    lag.load_checkpoint(fresh, tmp_path / "model.pt")
    assert error(call(fresh, x), y) < 1e-6
    assert error(call(model.merge_and_unload(), x), y) < 1e-5
