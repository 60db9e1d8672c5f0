"""What only a GPU can show: streams, devices, graphs and TF32."""

import copy
from contextlib import contextmanager

import pytest
import torch
from operator_cases import compare, operands
from oracle import error

import lagssm_torch as lag

pytestmark = pytest.mark.skipif(
    not (torch.cuda.is_available() and lag.build_info().cuda), reason="needs a GPU and a CUDA build"
)
EVERYTHING = ["u", "A", "B", "C", "D", "state"]


def trained(layer, u, **options):
    """Both results, and the gradients of a loss on y."""
    u = u.detach().requires_grad_()
    y, state = layer(u, **options)
    return [y, state, *torch.autograd.grad(y, [u, *layer.parameters()], u.detach())]


def assert_as_on_the_cpu(results, layer, u):
    assert max(map(error, results, trained(copy.deepcopy(layer).cpu(), u.cpu()))) < 4e-5


@contextmanager
def set_to(setter, value, usual):
    setter(value)
    try:
        yield
    finally:
        setter(usual)


def test_a_side_stream_sees_its_own_work_in_order():
    layer, u = lag.LagSSMLayer(16, device="cuda"), torch.zeros(2, 300, 16, device="cuda")
    trained(layer, u)
    side = torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        torch.cuda._sleep(200_000_000)  # a kernel on any other stream would overtake these
        u.normal_()
        layer.A.data.mul_(0.99)
        results = trained(layer, u)
    torch.cuda.current_stream().wait_stream(side)
    assert_as_on_the_cpu(results, layer, u)
    assert_as_on_the_cpu(trained(layer, u), layer, u)


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_a_device_that_is_not_the_current_one():
    for device in ("cuda:0", "cuda:1"):
        compare("ssm", operands(2, 300, 9, 20, 2, torch.float32, device), EVERYTHING, [0, 1])
        assert torch.cuda.current_device() == 0
    with pytest.raises(RuntimeError, match="must be on the device of u"):
        lag.LagSSMLayer(2, device="cuda:0")(torch.ones(1, 5, 2, device="cuda:1"))


@pytest.mark.parametrize("size", [4, 64])
def test_a_captured_graph_follows_its_inputs_and_A(size):
    layer = lag.LagSSMLayer(16, basis=lag.bases.Legendre(size), device="cuda")
    u = torch.randn(2, 300, 16, device="cuda")
    side, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        trained(layer, u)
    assert layer.dt.is_cuda  # fetching it must not make the captured call read from the device
    with torch.cuda.graph(graph, stream=side):
        results = trained(layer, u)
    for _ in range(2):
        layer.load_state_dict(layer.state_dict())
        layer(u)
        torch.cuda.empty_cache()
        u.normal_()
        layer.A.data.mul_(0.99)
        graph.replay()
        assert_as_on_the_cpu(results, layer, u)


@pytest.mark.parametrize("learn_dt", [False, True])
@pytest.mark.parametrize("size", [4, 64])
def test_compiled_into_cuda_graphs(learn_dt, size):
    layer = lag.LagSSMLayer(16, basis=lag.bases.Legendre(size), learn_dt=learn_dt, device="cuda")
    compiled = torch.compile(layer, mode="reduce-overhead")
    for _ in range(4):  # it warms up, records, and replays
        torch.compiler.cudagraph_mark_step_begin()
        u = torch.randn(2, 300, 16, device="cuda")
        assert_as_on_the_cpu(trained(compiled, u), layer, u)


@pytest.mark.parametrize("library", ["cublas", "cublaslt"])
def test_tf32_reaches_no_result(library):
    blas = torch.backends.cuda.preferred_blas_library
    x = operands(8, 600, 32, 64, 2, torch.float32, "cuda")
    with (
        set_to(torch.set_float32_matmul_precision, "high", "highest"),
        set_to(blas, library, blas()),
    ):
        compare("ssm", x, [], [], suffix="_portable")
        compare("ssm", x, EVERYTHING, [0, 1])
        compare("states", x, EVERYTHING, [0])


def test_tables_are_counted_by_torch_and_go_with_their_layer():
    layer = lag.LagSSMLayer(16, basis=lag.bases.Legendre(61), device="cuda")
    before = torch.cuda.memory_allocated()
    layer(torch.ones(1, 9, 16, device="cuda"))
    assert torch.cuda.memory_allocated() - before > 8 * layer.A.nbytes
    del layer
    assert torch.cuda.memory_allocated() < before


def test_calls_never_wait_for_the_device():
    layer, scaled = lag.LagSSMLayer(4, device="cuda"), lag.TimeVaryingLayer(4, device="cuda")
    u, steps = torch.randn(2, 200, 4, device="cuda"), torch.rand(2, 200, device="cuda")
    state = trained(layer, u)[1].detach()
    learned = {"learn_dt": True, "learn_carrier": True, "bidirectional": True}
    few = lag.LagSSMLayer(4, **lag.bands.linear(4), **learned, device="cuda")
    calls = [
        (few, {"resets": steps > 0.9}),
        (layer, {}),
        (layer, {"state": state, "lengths": [200, 7]}),
        (layer, {"steps": steps}),
        (scaled, {"state": state, "start": 5}),
    ]
    for mode in ("default", "error"):  # a module's first call reads its buffers
        with set_to(torch.cuda.set_sync_debug_mode, mode, "default"):
            results = [trained(module, u, **options)[0] for module, options in calls]
    assert all(y.isfinite().all() for y in results)
