"""Exported models run in onnxruntime, in a process that imports neither lagssm nor torch."""

import numpy as np
import onnx
import pytest
import torch
from oracle import adapt_at_random, error, run
from torch.nn.utils import parametrize

import lagssm_torch as lag
from lagssm_torch import bases, warps

RUNNER = """
import sys
sys.modules["lagssm_torch"] = sys.modules["torch"] = None
import numpy, onnxruntime

session = onnxruntime.InferenceSession(sys.argv[1], providers=["CPUExecutionProvider"])
for path in sys.argv[2:]:
    numpy.savez(path, *session.run(None, dict(numpy.load(path))))
"""
NAMES = ["u", "state", "lengths"]
IS_TORCH_2_9 = torch.__version__.startswith("2.9.")
# Its exporter builds in an example's size of 1, for torch's own modules too.
FEWEST_ROWS = 2 if IS_TORCH_2_9 else 1
# A Dim also forbids any guard on the size, and torch 2.9's own operators add one that it is not 1.
DIMENSION = str if IS_TORCH_2_9 else torch.export.Dim
BATCH, LENGTH = DIMENSION("batch"), DIMENSION("length")


class Method(torch.nn.Module):
    def __init__(self, model, name):
        super().__init__()
        self.model, self.name = model, name

    def forward(self, u, state):
        return getattr(self.model, self.name)(u, state)


def has_float64(path):
    graph = onnx.shape_inference.infer_shapes(onnx.load(path)).graph
    types = [each.data_type for each in graph.initializer]
    types += [each.type.tensor_type.elem_type for each in graph.value_info]
    return onnx.TensorProto.DOUBLE in types


def through_onnx(model, calls, shapes, folder, needs_float64=False):
    """Exports on the first call's inputs, and returns the results of all."""
    names, path = NAMES[: len(calls[0])], folder / "model.onnx"
    torch.onnx.export(
        model.eval(), calls[0], path, input_names=names, dynamic_shapes=shapes, verbose=False
    )
    assert needs_float64 or not has_float64(path)
    files = [folder / f"{i}.npz" for i in range(len(calls))]
    for file, inputs in zip(files, calls, strict=True):
        np.savez(file, **dict(zip(names, inputs, strict=True)))
    run("-c", RUNNER, path, *files)
    return [[torch.from_numpy(x) for x in np.load(file).values()] for file in files]


def assert_as_eager(model, calls, results):
    for inputs, actual in zip(calls, results, strict=True):
        expected = model(*inputs)
        expected = [expected] if isinstance(expected, torch.Tensor) else expected
        assert len(actual) == len(expected)
        assert max(map(error, actual, expected)) < 2e-5


def test_a_layer_takes_any_batch_and_length_and_stays_causal(tmp_path):
    layer = lag.LagSSMLayer(4, dt=[1e-4, 0.1])
    sizes = [(2, 100), (1, 1), (3, 63), (2, 64), (1, 129), (1, 100_000), (2, 100)]
    calls = [(torch.randn(*size, 4) + 1, torch.randn(size[0], 4, 64)) for size in sizes]
    calls[-1] = calls[0][0].clone(), calls[0][1]
    calls[-1][0][:, 70] = torch.nan
    results = through_onnx(layer, calls, ({0: BATCH, 1: LENGTH}, {0: BATCH}), tmp_path)
    assert_as_eager(layer, calls[:-1], results[:-1])
    assert torch.equal(results[-1][0][:, :70], results[0][0][:, :70])
    assert results[-1][0][:, 70:].isnan().all()


def test_a_block_with_lengths(tmp_path):
    block = lag.LagSSMBlock(5, warps.Window(), bases.Legendre(8), [0.01, 0.1], "foh")
    calls = [
        (torch.randn(2, length, 5), torch.randn(2, 5, 9), torch.tensor([length, length // 3]))
        for length in (20, 2, 192, 1500)
    ]
    assert_as_eager(block, calls, through_onnx(block, calls, ({1: LENGTH}, None, None), tmp_path))


@pytest.mark.parametrize("kind", [lag.LagSSMLayer, lag.LagSSMBlock])
@pytest.mark.parametrize("learn_dt", [False, True])
def test_a_step_carries_its_state(kind, learn_dt, tmp_path):
    model = Method(kind(4, learn_dt=learn_dt), "step")
    calls = [(torch.randn(batch, 4), torch.randn(batch, 4, 64)) for batch in (2, 1, 5)]
    assert_as_eager(model, calls, through_onnx(model, calls, ({0: BATCH}, {0: BATCH}), tmp_path))


@pytest.mark.parametrize("method", ["forward", "states", "encode"])
def test_every_method_at_a_fixed_length(method, tmp_path):
    model = Method(lag.LagSSMLayer(3, basis=bases.Legendre(8)), method)
    calls = [(torch.randn(2, 70, 3), torch.randn(2, 3, 8))]
    assert_as_eager(model, calls, through_onnx(model, calls, None, tmp_path))


@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("warp", [warps.Exponential(), warps.Window()], ids=str)
def test_carriers(warp, learns, tmp_path):
    model = lag.LagSSMLayer(
        3, **lag.bands.linear(3, warp=warp), learn_dt=learns, learn_carrier=learns
    )
    for parameter in model.parameters():
        parameter.detach().sub_(0.3)
    calls = [(torch.randn(2, 70, 3), torch.randn(2, 3, 8))]
    assert_as_eager(model, calls, through_onnx(model, calls, None, tmp_path))


@pytest.mark.parametrize(
    ("length", "batch"), [(1, "batch"), (32, "batch"), (32, BATCH), (300, BATCH), (LENGTH, BATCH)]
)
def test_an_example_with_the_fewest_rows_serves_any_batch(length, batch, tmp_path):
    block = lag.LagSSMBlock(2, basis=bases.Legendre(4))
    is_fixed = isinstance(length, int)
    sizes = [(rows, length if is_fixed else 50 * rows) for rows in (FEWEST_ROWS, 3, 1)]
    calls = [(torch.randn(*size, 2), torch.randn(size[0], 2, 4)) for size in sizes]
    shapes = ({0: batch} if is_fixed else {0: batch, 1: length}, {0: batch})
    assert_as_eager(block, calls, through_onnx(block, calls, shapes, tmp_path))


@pytest.mark.skipif(not IS_TORCH_2_9, reason="later exporters serve any batch")
@pytest.mark.parametrize("make", [lag.LagSSMLayer, lag.LagSSMBlock])
def test_an_example_with_one_row_is_refused_where_it_would_be_built_in(make):
    layer, example = make(2, basis=bases.Legendre(2)).eval(), (torch.ones(1, 3, 2),)
    with pytest.raises(Exception, match="at least 2 rows"):
        torch.onnx.export(layer, example, dynamic_shapes=({0: "batch"},), verbose=False)


def test_a_whole_model_that_learned_its_window(tmp_path):
    model = lag.LagSSMModel(
        2, 1, 5, 2, warps.Window(), bases.Legendre(4), [0.01, 0.1], learn_dt=True
    )
    for parameter in model.parameters():
        parameter.detach().sub_(0.3)
    calls = [(torch.randn(*size, 2),) for size in ((FEWEST_ROWS, 20), (4, 700))]
    assert_as_eager(model, calls, through_onnx(model, calls, ({0: BATCH, 1: LENGTH},), tmp_path))


def test_a_stream_of_short_calls_does_not_drift(tmp_path):
    import onnxruntime

    layer = lag.LagSSMLayer(1, basis=bases.Legendre(2), dt=1e-4).eval()
    u, state = torch.ones(1, 100, 1), torch.zeros(1, 1, 2)
    through_onnx(layer, [(u, state)], ({1: LENGTH}, None), tmp_path)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    for _ in range(1000):
        state = session.run(None, {"u": u.numpy(), "state": np.asarray(state)})[1]
    assert (
        error(torch.from_numpy(state), layer.double().encode(u.double().repeat(1, 1000, 1))) < 2e-5
    )


def test_matrices_that_were_learned_are_constants_too(tmp_path):
    layer = lag.LagSSMLayer(2, basis=bases.Legendre(4))
    layer.A = torch.nn.Parameter(0.9 * layer.A)
    calls = [(torch.randn(2, 70, 2),)]
    assert_as_eager(layer, calls, through_onnx(layer, calls, None, tmp_path))


def test_a_parametrised_timescale_is_computed_in_the_graph(tmp_path):
    layer = lag.LagSSMLayer(2, basis=bases.Legendre(4), learn_dt=True)
    parametrize.register_parametrization(layer, "log_dt", torch.nn.Tanh())
    calls = [(torch.randn(2, 70, 2),)]
    assert_as_eager(layer, calls, through_onnx(layer, calls, None, tmp_path, needs_float64=True))


class Packed(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.stack = lag.LagSSMStack(3, 1, basis=bases.Legendre(4), bidirectional=True, dropout=0.5)

    def forward(self, u):
        return self.stack(u, None, [90, 41], resets=u[..., 0] > 1.5)


def test_a_bidirectional_stack_with_resets(tmp_path):
    model, calls = Packed(), [(torch.randn(2, 90, 3),) for _ in range(2)]
    assert_as_eager(model, calls, through_onnx(model, calls, None, tmp_path))


class Filtered(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = lag.LagSSMLayer(4, basis=bases.Legendre(4), dt=[0.01, 0.1], learn_dt=True)
        self.kernel = torch.nn.Parameter(torch.randn(4, 150))

    def forward(self, u):
        return lag.convolve(self.layer(u, return_state=False)[0], self.kernel)


@pytest.mark.parametrize("lengths", [[300], [300, 7]])
def test_convolve_and_outputs_alone(lengths, tmp_path):
    model, calls = Filtered(), [(torch.randn(2, length, 4),) for length in lengths]
    shapes = ({1: LENGTH},) if len(lengths) > 1 else None
    assert_as_eager(model, calls, through_onnx(model, calls, shapes, tmp_path))


def test_steps_that_vary_are_refused():
    with pytest.raises(torch.onnx.OnnxExporterError, match="cannot be exported to ONNX"):
        torch.onnx.export(lag.TimeVaryingLayer(2).eval(), (torch.ones(1, 5, 2),), verbose=False)


@pytest.mark.parametrize("kind", ["gated", "tanh"])
def test_an_adaptive_model(kind, tmp_path):
    model = adapt_at_random(lag.LagSSMModel(2, 3, 4, 1, kind=kind, adaptive=True, learn_dt=True))
    calls = [(torch.randn(*size, 2),) for size in [(2, 100), (1, 1), (3, 333)]]
    results = through_onnx(model, calls, ({0: BATCH, 1: LENGTH},), tmp_path, needs_float64=True)
    assert_as_eager(model, calls, results)
