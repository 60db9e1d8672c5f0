"""The chunked algorithm in plain ATen keeps the kernels' promises, and serves the transforms."""

import pytest
import torch
from operator_cases import LAYOUTS, compare, compare_random_call, operands
from oracle import error, legs_system, long_loop, loop, loop_in_pieces, run
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import TorchDispatchMode

import lagssm_torch as lag
from lagssm_torch._nn.call import Call

ops = torch.ops.lagssm


@pytest.mark.parametrize("seed", range(60))
def test_random_calls_match_the_loop(seed, device):
    compare_random_call(seed, device, "_portable")


@pytest.mark.parametrize("length", [15, 16, 17, 64, 65, 128, 1023, 1025, 2080])
@pytest.mark.parametrize("uneven", [False, True])
def test_around_chunks_and_where_they_start_to_pair(length, uneven, device):
    x = operands(2, length, 2, 3, 1, torch.float64, device, dense=True)
    if uneven:
        x["lengths"] = torch.tensor([length, length // 64 * 64], device=device)
    compare("ssm", x, ["u", "A", "B", "C", "D", "state"], [0, 1], suffix="_portable")


@pytest.mark.parametrize(
    ("dt", "length"), [(1e-4, 100_000), (1e-3, 5000), (1e-2, 5000), (1e-1, 5000), (1.0, 5000)]
)
@pytest.mark.parametrize("mean", [0, 3])
def test_float32_is_within_2e_5_of_float64(dt, length, mean, device):
    A, B = legs_system(64, [dt])
    u, C = torch.randn(length) + mean, torch.randn(1, 64)
    y, last = long_loop(u, A[0], B[0], C[0])
    arguments = [x.to(device) for x in (u.view(1, -1, 1), A, B, C)]
    actual_y, actual_last = ops.ssm_portable(*arguments)
    assert error(actual_y.flatten(), y) < 2e-5
    for state in (actual_last, ops.states_portable(*arguments[:3])[:, -1]):
        assert error(state.flatten(), last) < 2e-5


def test_a_stream_of_short_calls_does_not_drift(device):
    A, B = legs_system(64, [1e-4])
    u, C, state = torch.randn(5000) + 3, torch.randn(1, 64), None
    for piece in u.view(1, -1, 1).split(7, 1):
        state = ops.encode_portable(piece.to(device), A.to(device), B.to(device), state)
    assert error(state.flatten(), long_loop(u, A[0], B[0], C[0])[1]) < 2e-5


@pytest.mark.parametrize("spike", [1e10, torch.inf, -torch.inf, torch.nan])
@pytest.mark.parametrize(("length", "at"), [(4, 2), (100, 37), (100, 99), (3000, 1029), (3000, 64)])
def test_a_spike_leaves_the_past_and_its_neighbours_as_they_were(spike, length, at, device):
    x = operands(3, length, 5, 20, 2, torch.float32, device)
    spiked, untouched = x["u"].clone(), torch.ones_like(x["u"], dtype=torch.bool)
    spiked[1, at, 2], untouched[1, at:, 2] = spike, False
    for call in (
        lambda u: ops.ssm_portable(**x | {"u": u})[0],
        lambda u: ops.states_portable(u, x["A"], x["B"]),
    ):
        clean, hit = call(x["u"]), call(spiked)
        assert torch.equal(hit[untouched], clean[untouched])
        assert not (hit[1, at, 2].abs() < 1e4).all()
        assert spike == 1e10 or not hit[1, at:, 2].isfinite().all(-1).any()


def test_a_growing_matrix_is_exact_until_it_overflows(device):
    x = operands(3, 40, 1, 40, 1, torch.float32, device, dense=True)
    x["A"] *= 5
    compare("ssm", x, ["u", "C", "state"], [0, 1], suffix="_portable")


@pytest.mark.parametrize("shape", [(0, 5, 3), (2, 0, 3), (2, 5, 0)])
@pytest.mark.parametrize("uneven", [False, True])
def test_empty_inputs(shape, uneven, device):
    x = operands(*shape, 4, 1, torch.float32, device)
    if uneven:
        x["lengths"] = torch.zeros(shape[0], dtype=torch.int64, device=device)
    y, last = ops.ssm_portable(**x)
    assert y.shape == shape
    assert torch.equal(last, x["state"])
    assert ops.states_portable(x["u"], x["A"], x["B"]).shape == (*shape, 4)


@pytest.mark.parametrize("layout", ["channels_inner", "time_inner", "batch_inner"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_results_have_the_kernels_layouts_and_dtypes(layout, dtype, device):
    x = operands(2, 70, 3, 4, 2, torch.float32, device)
    x["u"] = LAYOUTS[layout](x["u"]).to(dtype)
    with torch.autocast(device, torch.bfloat16):
        results = ops.ssm_portable(**x)
    for ours, kernels in zip(results, ops.ssm(**x), strict=True):
        assert (ours.stride(), ours.dtype) == (kernels.stride(), kernels.dtype)
        assert error(ours, kernels) < max(2e-5, torch.finfo(ours.dtype).eps)


class Counter(TorchDispatchMode):
    calls = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls += 1
        return function(*args, **kwargs or {})


def with_tangent(f, u):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(f(forward_ad.make_dual(u, u.cos()))).tangent


def penalty(f, u):
    (slope,) = torch.autograd.grad(f(u.requires_grad_()).square().sum(), u, create_graph=True)
    return torch.autograd.grad(slope.square().sum(), u)[0]


TRANSFORMS = {
    "grad": lambda f, u: torch.func.grad(lambda v: f(v).square().sum())(u),
    "jvp": lambda f, u: torch.func.jvp(f, (u,), (u.cos(),))[1],
    "vmap": lambda f, u: torch.func.vmap(f)(torch.stack([u, u.cos()])),
    "forward mode": with_tangent,
    "penalty": penalty,
}


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_transforms_match_the_loop_without_looping(transform):
    layer = lag.LagSSMLayer(3, basis=lag.bases.Legendre(8), dt=[0.003, 0.1])
    u, lengths = torch.randn(2, 150, 3), torch.tensor([150, 70])
    ours = TRANSFORMS[transform](lambda v: layer(v, None, lengths)[0], u)
    arguments = layer.A, layer.B, layer.C, layer.D, None, lengths
    assert error(ours, TRANSFORMS[transform](lambda v: loop(v, *arguments)[0], u)) < 2e-5
    with Counter() as counter:
        TRANSFORMS[transform](lambda v: layer(v)[0], torch.randn(1, 20_000, 3))
    assert counter.calls < 4000


def test_vmap_over_lengths_and_over_whole_layers():
    layers = [lag.LagSSMLayer(3, basis=lag.bases.Legendre(4), dt=dt) for dt in (0.01, 0.2)]
    u, lengths = torch.randn(1, 90, 3), torch.tensor([[90], [65]])

    def call(tensors, ends):
        return torch.func.functional_call(layers[0], tensors, (u, None, ends))

    results = torch.func.vmap(call)(torch.func.stack_module_state(layers), lengths)
    for i, layer in enumerate(layers):
        assert max(map(error, (part[i] for part in results), layer(u, None, lengths[i]))) < 2e-5


def test_one_exported_graph_serves_every_length():
    class Portable(lag.LagSSMLayer):
        def forward(self, u, state, lengths):
            return ops.ssm_portable(u, self.A, self.B, self.C, self.D, state, lengths)

    layer, free = Portable(3, basis=lag.bases.Legendre(4), dt=[1e-3, 0.1]), torch.export.Dim.DYNAMIC

    def inputs(length):
        return torch.randn(2, length, 3), torch.randn(2, 3, 4), torch.tensor([length, length // 3])

    program = torch.export.export(layer, inputs(100), dynamic_shapes=({1: free}, None, None))
    module = program.run_decompositions().module()
    assert "lagssm" not in str(module.graph)
    for length in (2, 64, 3000):
        u, state, lengths = inputs(length)
        expected = loop(u, layer.A, layer.B, layer.C, layer.D, state, lengths)[:2]
        assert max(map(error, module(u, state, lengths), expected)) < 2e-5


def test_one_exported_graph_serves_every_length_with_resets():
    class Portable(lag.LagSSMLayer):
        def forward(self, u, resets, lengths):
            call = Call(u, self.A, self.B, self.C, self.D, lengths=lengths, resets=resets)
            return ops._run_for_onnx(*call._replace(direction="backward"))

    layer, free = Portable(2, basis=lag.bases.Legendre(4), dt=[1e-3, 0.1]), torch.export.Dim.DYNAMIC

    def inputs(length):
        resets = torch.rand(2, length) < torch.tensor([[1e-3], [0.1]])
        return torch.randn(2, length, 2), resets, torch.tensor([length, length // 3])

    program = torch.export.export(layer, inputs(100), dynamic_shapes=({1: free}, {1: free}, None))
    module = program.run_decompositions().module()
    for length in (2, 64, 5000):
        u, resets, lengths = inputs(length)
        expected = loop_in_pieces(
            u, layer.A, layer.B, layer.C, layer.D, None, lengths, resets, True
        )
        assert max(map(error, module(u, resets, lengths), expected)) < 2e-5


CUDA_TENSORS = """
import warnings, torch, lagssm_torch as lag
from lagssm_torch._nn.call import Call

warnings.simplefilter("always")
layer, u = lag.LagSSMLayer(2), torch.randn(1, 99, 2)
cuda = torch._C.DispatchKeySet(torch._C.DispatchKey.CUDA)
arguments = u, layer.A, layer.B, layer.C, layer.D, None, None
for _ in range(2):
    y, _ = torch.ops.lagssm._run.default.redispatch(cuda, *Call(*arguments))
    assert torch.equal(y, torch.ops.lagssm.ssm_portable(*arguments)[0])
"""


@pytest.mark.skipif(lag.build_info().cuda, reason="this build has CUDA kernels")
def test_a_build_without_cuda_warns_once_and_runs():
    assert run("-P", "-c", CUDA_TENSORS).stderr.count("LAGSSM_CUDA=1 pip install") == 1


def test_a_switch_sends_cuda_tensors_to_the_portable_form():
    assert "lagssm" not in run("-P", "-c", CUDA_TENSORS, LAGSSM_CUDA_PORTABLE="1").stderr
    refusal = run("-P", "-c", CUDA_TENSORS, check=False, LAGSSM_CUDA_PORTABLE="yes").stderr
    assert "must be 1, 0 or unset, got 'yes'" in refusal


def constant_system():
    x = operands(1, 90, 4, 6, 2, torch.float64, "cpu", dense=True)
    return {name: value.detach() for name, value in x.items()}


@pytest.mark.parametrize("name", ["A", "B"])
def test_kept_tables_follow_an_edit(name):
    x = constant_system()
    ops.ssm_portable(**x)
    x[name].numpy()[1] *= 0.5  # which no version counter sees
    assert max(map(error, ops.ssm_portable(**x), loop(**x))) < 1e-11


@pytest.mark.parametrize("first", [*TRANSFORMS, "inference"])
def test_tables_kept_by_one_use_serve_any_other(first):
    x = constant_system()
    u = x.pop("u")

    def ours(v):
        return ops.ssm_portable(v, **x)[0]

    if first == "inference":
        torch.inference_mode()(ours)(u)
    else:
        TRANSFORMS[first](ours, u.clone())
    for transform in TRANSFORMS.values():
        expected = transform(lambda v: loop(v, **x)[0], u.clone())
        assert error(transform(ours, u.clone()), expected) < 1e-11


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("name", ["A", "B"])
def test_kept_tables_do_not_hide_a_matrix_from_a_transform(transform, name):
    x = constant_system()
    x["u"] = x["u"][:, :20]
    ops.ssm_portable(**x)
    ours, expected = (
        TRANSFORMS[transform](lambda value, f=f: f(**x | {name: value})[0], x[name].detach())
        for f in (ops.ssm_portable, loop)
    )
    assert error(ours, expected) < 1e-11


def test_a_traced_graph_holds_no_kept_tables():
    x = constant_system()

    def slope(A):
        return TRANSFORMS["grad"](lambda v: ops.ssm(**x | {"u": v, "A": A})[0], x["u"])

    slope(x["A"])
    graph = make_fx(slope)(x["A"])
    assert error(graph(x["A"] / 2), slope(x["A"] / 2)) < 1e-11


@pytest.mark.parametrize("outer", ["grad", "jvp", "vmap"])
@pytest.mark.parametrize("inner", ["grad", "jvp", "vmap"])
@pytest.mark.parametrize(("first", "second"), [("u", "u"), ("u", "C"), ("C", "u")])
def test_nested_transforms(outer, inner, first, second):
    x = constant_system()

    def nested(op):
        def within(a):
            given = x | {first: a}
            return TRANSFORMS[inner](lambda b: op(**given | {second: b})[0].sin(), given[second])

        return TRANSFORMS[outer](within, x[first])

    assert error(nested(ops.ssm), nested(loop)) < 1e-10


@pytest.mark.parametrize(
    ("precision", "dtype"), [("highest", torch.float32), ("high", torch.float64)]
)
def test_a_graph_for_cuda_has_no_product_that_tf32_could_round(precision, dtype):
    torch.set_float32_matmul_precision(precision)
    try:
        with torch._subclasses.FakeTensorMode():
            shapes = (1, 20, 2), (1, 3, 3), (1, 3), (2, 3)
            given = [torch.empty(shape, device="cuda") for shape in shapes]
            graph = make_fx(lambda *x: ops.outputs_portable(*x))(*given).graph
    finally:
        torch.set_float32_matmul_precision("highest")
    products = graph.find_nodes(op="call_function", target=torch.ops.aten.bmm.default)
    assert min((node.meta["val"].dtype for node in products), key=lambda x: x.itemsize) == dtype
