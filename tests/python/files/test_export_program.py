"""Programs that torch alone can load."""

import pytest
import torch
from oracle import error, run

import lagssm_torch as lag

RUNNER = """
import sys
sys.modules["lagssm_torch"] = None
import torch

program = torch.export.load("model.pt2").module()
torch.save([program(u) for u in torch.load("inputs.pt")], "outputs.pt")
"""
SMALL = lag.bases.Legendre(4)


class Calling(torch.nn.Module):
    def __init__(self, call, **options):
        super().__init__()
        self.layer, self.call = lag.LagSSMLayer(2, basis=SMALL, **options), call

    def forward(self, u):
        return self.call(self.layer, u)


def test_a_model_runs_at_any_batch_and_length_without_lagssm(tmp_path):
    model = lag.LagSSMModel(2, 1, 4, 2, **lag.bands.linear(4), learn_dt=True, learn_carrier=True)
    for parameter in model.parameters():
        parameter.detach().sub_(0.1)
    inputs = [torch.randn(*size, 2) for size in ((2, 40), (1, 1), (3, 3000))]
    free = torch.export.Dim.DYNAMIC
    program = lag.export_program(model.eval(), (inputs[0],), dynamic_shapes=({0: free, 1: free},))
    torch.export.save(program, tmp_path / "model.pt2")
    torch.save(inputs, tmp_path / "inputs.pt")
    run("-c", RUNNER, cwd=tmp_path)
    for u, results in zip(inputs, torch.load(tmp_path / "outputs.pt"), strict=True):
        assert max(map(error, results, model(u))) < 2e-5


def test_a_later_export_keeps_the_kernels():
    layer, u = lag.LagSSMLayer(2, basis=SMALL), torch.randn(1, 9, 2)
    lag.export_program(layer, (u,))
    assert "lagssm._run.default" in str(torch.export.export(layer, (u,)).graph)


def test_an_edit_between_two_exports_is_seen():
    layer, u = lag.LagSSMLayer(2, basis=SMALL), torch.randn(1, 9, 2)
    for dt in (0.1, 0.3):
        layer.dt = dt
        assert error(lag.export_program(layer, (u,)).module()(u)[0], layer(u)[0]) < 2e-5


def test_tensors_that_the_model_swaps_in_are_obeyed():
    def with_faster_steps(layer, u):
        return torch.func.functional_call(layer, {"log_dt": layer.log_dt + 1}, (u,))[0]

    model, u = Calling(with_faster_steps, learn_dt=True), torch.randn(1, 9, 2)
    assert error(lag.export_program(model, (u,)).module()(u), model(u)) < 2e-5


def test_a_module_may_pass_learned_matrices_to_the_portable_operator():
    def own(layer, u):
        return torch.ops.lagssm.outputs_portable(u, layer.A, layer.B, layer.C)

    model, u = Calling(own, dt=0.1, carrier=0.2, learn_carrier=True), torch.randn(1, 9, 2)
    assert error(lag.export_program(model, (u,)).module()(u), model(u)) < 2e-5


def test_a_strict_export_to_onnx_gets_constants_too(monkeypatch):
    monkeypatch.setattr(torch.onnx, "is_in_onnx_export", lambda: True)
    layer, u = lag.LagSSMLayer(2, basis=SMALL, learn_dt=True), torch.randn(1, 9, 2)
    program = torch.export.export(layer, (u,), strict=True)
    assert "'tables'" in program.graph_module.code
    assert error(program.module()(u)[0], layer(u)[0]) < 2e-5


def test_an_operator_with_a_kernel_is_refused():
    model = Calling(lambda layer, u: torch.ops.lagssm.outputs(u, layer.A, layer.B, layer.C))
    with pytest.raises(ValueError, match=r"lagssm\._run.*end in _portable"):
        lag.export_program(model, (torch.randn(1, 9, 2),))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize(
    "build",
    [
        lambda: lag.LagSSMLayer(2),
        lambda: lag.TimeVaryingLayer(2),
        lambda: torch.nn.Sequential(torch.nn.Linear(2, 2), lag.LagSSMModel(2, 1, 2, 1)),
    ],
)
def test_scripting_says_what_to_use(build):
    with pytest.raises(NotImplementedError, match=r"torch\.jit\.script cannot.*export_program"):
        torch.jit.script(build())
