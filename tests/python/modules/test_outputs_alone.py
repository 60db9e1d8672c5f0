"""`return_state=False` and `layer.kernel`, which take the partitioned algorithm where it pays."""

import math

import pytest
import scipy.linalg
import torch
from operator_cases import forced
from oracle import by_scipy, error, hippo, legs_system, long_loop, loop
from torch.nn.utils import prune

import lagssm_torch as lag
from lagssm_torch import bases, warps

ops = torch.ops.lagssm


@pytest.fixture
def partitioned(two_threads):
    with forced("partitioned"):
        yield


def responses(A, B, length):
    """A^j B, as (G, length, N)."""
    rows = [B]
    for _ in range(length - 1):
        rows.append((A @ rows[-1][..., None])[..., 0])
    return torch.stack(rows, 1)


def by_convolution(u, A, B, C, seed):
    """y, and the gradients of sum(seed * y) for u and C, with no tap left out."""
    own = responses(A, B, u.shape[1]).repeat_interleave(len(C) // len(A), 0)
    y, grad_u, by_lag = by_scipy(u, (own @ C.detach().double()[..., None])[..., 0], seed)
    return y, grad_u, torch.einsum("hl,hln->hn", by_lag, own)


def assert_as_convolution(u, A, B, C, tolerance):
    leaves = u.requires_grad_(), C.requires_grad_()
    y, seed = ops.outputs(u, A, B, C), torch.randn_like(u)
    actual = [y, *torch.autograd.grad(y, leaves, seed)]
    assert max(map(error, actual, by_convolution(u, A, B, C, seed))) < tolerance


@pytest.mark.parametrize(
    ("dt", "length"), [(1e-4, 100_000), (1e-3, 25_000), (1e-2, 5000), (0.1, 5000), (1.0, 5000)]
)
@pytest.mark.parametrize("mean", [0, 3])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-6), (torch.float64, 1e-11)])
def test_leaving_out_dead_taps_costs_no_digits(dt, length, mean, dtype, tolerance, partitioned):
    u, C = torch.randn(1, length, 2, dtype=dtype) + mean, torch.randn(2, 64, dtype=dtype)
    assert_as_convolution(u, *legs_system(64, [dt]), C, tolerance)


@pytest.mark.parametrize(
    "memory",
    [
        (warps.Window(), bases.Legendre(32)),
        (warps.PowerLaw(), bases.Legendre(16)),
        (warps.Exponential(), bases.Laguerre(24)),
        (warps.PiecewiseLinear(ratio=0.5), bases.FrequencyPreserving(8)),
        (warps.Exponential(), bases.Legendre(300)),
    ],
    ids=str,
)
def test_every_kind_of_memory(memory, partitioned):
    layer = lag.LagSSMLayer(20, *memory, [0.01, 0.2], "foh")
    assert_as_convolution(torch.randn(3, 2500, 20) + 1, layer.A, layer.B, layer.C, 2e-5)


@pytest.mark.parametrize(
    ("A", "B", "C"),
    [
        ([[0.5, 0], [0, 0.9999]], [1, 1e-12], [1, 1e12]),  # a slow state in tiny units
        (
            [[0.5, 0], [0.5, 0.9999]],
            [1, -0.9998],
            [0, 1],
        ),  # a slow state that the input all but misses
        (torch.eye(200).roll(1, 0).tril().tolist(), [1] + [0] * 199, [0] * 199 + [1]),  # a delay
        ([[1.0]], [1], [1]),
    ],
)
def test_no_tap_that_counts_is_left_out(A, B, C, partitioned):
    A, B, C = (torch.tensor([x], dtype=torch.float64) for x in (A, B, C))
    assert_as_convolution(torch.randn(2, 3000, 1) + 1, A, B, C.float(), 2e-5)


def test_a_growing_matrix_stays_exact_in_short_rows():
    A, B, C = torch.full((1, 1, 1), 1.2), torch.ones(1, 1), torch.ones(32, 1)
    u, lengths = torch.randn(16, 256, 32), torch.full((16,), 70)
    assert (
        error(
            ops.outputs(u, A, B, C, None, None, lengths), loop(u, A, B, C, None, None, lengths)[0]
        )
        < 2e-5
    )


def test_any_edit_of_A_is_seen(partitioned):
    layer, u = lag.LagSSMLayer(4, basis=bases.Legendre(4), dt=0.5), torch.randn(1, 400, 4)
    for _ in range(2):
        assert (
            error(layer(u, return_state=False)[0], loop(u, layer.A, layer.B, layer.C, layer.D)[0])
            < 2e-5
        )
        layer.A.numpy()[0, 0, 0] = 0.999


MODULES = {
    "layer": lambda: lag.LagSSMLayer(16, basis=bases.Legendre(8)),
    "learned": lambda: lag.LagSSMLayer(16, basis=bases.Legendre(8), learn_dt=True),
    "learned foh": lambda: lag.LagSSMLayer(
        16, basis=bases.Laguerre(8), dt=[0.01, 0.1], hold="foh", learn_dt=True
    ),
    "block": lambda: lag.LagSSMBlock(16, basis=bases.Legendre(8)),
    "time-varying": lambda: lag.TimeVaryingLayer(16, basis=bases.Legendre(8)),
}


@pytest.mark.parametrize("kind", MODULES)
@pytest.mark.parametrize("given", ["", "state", "lengths", "steps"])
@pytest.mark.parametrize("length", [0, 3, 150])
def test_it_changes_nothing_but_the_state(kind, given, length, device):
    module = MODULES[kind]().to(device)
    u = torch.randn(4, length, 16, device=device, requires_grad=True)
    options = dict(
        state=torch.randn_like(module(u)[1]),
        lengths=[length, 0, length // 2, length],
        steps=torch.randint(1, 3, (4, length), device=device).sort()[0] / 2,
    )
    options = {given: options[given]} if given else {}
    if kind == "time-varying":
        options = options | {"start": 5} if given != "steps" else {}
    (y, none), (expected, _) = (module(u, return_state=flag, **options) for flag in (False, True))
    assert none is None
    leaves, seed = [u, *module.parameters()], torch.randn_like(u)
    ours, theirs = (
        [x, *torch.autograd.grad(x, leaves, seed, materialize_grads=True)] for x in (y, expected)
    )
    assert max(map(error, ours, theirs)) < 2e-5


def learned_by_loop(layer, u, lengths=None, part=0):
    G, b = (layer.memory.warp.rate * torch.from_numpy(x) for x in hippo(layer.state_size))
    A = torch.matrix_exp(layer.log_dt.double().exp()[:, None, None] * G)
    B = torch.linalg.solve(G, ((A - torch.eye(len(b))) @ b).T).T
    return loop(u, A, B, layer.C, layer.D, None, lengths)[part]


@pytest.mark.parametrize(("size", "length"), [(1, 47), (7, 48), (64, 49), (64, 400), (130, 95)])
def test_learned_timescales_need_no_matrices(size, length, two_threads):
    dt = [1e-5, 1e-3, 0.03, 0.1, 2.0]
    layer = lag.LagSSMLayer(19, warps.Exponential(1.5), bases.Legendre(size), dt, learn_dt=True)
    u, lengths = (torch.randn(2, length, 19) + 1).requires_grad_(), torch.tensor([length, 20])
    with torch.profiler.profile() as profile:
        y, _ = layer(u, None, lengths, return_state=False)
    assert "lagssm::_flow" not in {event.name for event in profile.events()}
    leaves, seed = [u, *layer.parameters()], torch.randn_like(u)
    ours, exact = (
        [x, *torch.autograd.grad(x, leaves, seed.to(x.dtype))]
        for x in (y, learned_by_loop(layer, u, lengths))
    )
    assert max(map(error, ours, exact)) < 2e-5


@pytest.mark.parametrize(
    ("size", "batch", "length"), [(1, 2, 47), (7, 19, 141), (64, 3, 142), (64, 2, 400), (130, 3, 1)]
)
def test_nor_does_their_last_state(size, batch, length, two_threads):
    dt = [1e-5, 1e-3, 0.03, 0.1, 2.0]
    layer = lag.LagSSMLayer(19, warps.Exponential(1.5), bases.Legendre(size), dt, learn_dt=True)
    u, lengths = (
        (torch.randn(batch, length, 19) + 1).requires_grad_(),
        torch.randint(length, (batch,)),
    )
    lengths[:2] = torch.tensor([length, 0])
    with torch.profiler.profile() as profile:
        y, last = layer(u, None, lengths)
        y.sum().backward(retain_graph=True)
    assert "lagssm::_flow" not in {event.name for event in profile.events()}
    leaves, seed = [u, layer.log_dt], torch.randn_like(last)
    ours, exact = (
        [x, *torch.autograd.grad(x, leaves, seed.to(x.dtype))]
        for x in (last, learned_by_loop(layer, u, lengths, part=1))
    )
    assert max(map(error, ours, exact)) < 2e-5


@pytest.mark.parametrize("spread", [0, 1])
def test_a_learned_last_state_keeps_its_digits(spread):
    layer, u = lag.LagSSMLayer(4, dt=1e-4, learn_dt=True), 3 + spread * torch.randn(100_000)
    A, B = legs_system(64, layer.dt.tolist())
    last = layer(u.view(1, -1, 1).repeat(1, 1, 4))[1]
    assert error(last[0, 3], long_loop(u, A[0], B[0], layer.C[3].detach())[1]) < 2e-5


def test_learned_layers_stack_under_vmap_and_run_on_fake_tensors():
    layers = [
        lag.LagSSMLayer(4, basis=bases.Legendre(5), dt=dt, learn_dt=True) for dt in (0.01, 0.2)
    ]
    u = torch.randn(2, 30, 4)
    results = torch.func.vmap(lambda own: torch.func.functional_call(layers[0], own, u))(
        torch.func.stack_module_state(layers)
    )
    for i, layer in enumerate(layers):
        assert max(map(error, (part[i] for part in results), layer(u))) < 2e-5
    with torch._subclasses.FakeTensorMode():
        assert lag.LagSSMLayer(4, learn_dt=True)(torch.randn(2, 30, 4))[1].shape == (2, 4, 64)


@pytest.mark.parametrize("name", ["_legs_outputs", "_legs_last_state"])
def test_the_closed_form_under_gradcheck_and_opcheck(name):
    op, options = getattr(ops, name), dict(dtype=torch.float64, requires_grad=True)
    u, C, D = (torch.randn(shape, **options) for shape in ((2, 70, 3), (3, 5), (3,)))
    readout = (C, D) if name == "_legs_outputs" else (5,)
    inputs = u, torch.tensor([0.01, 0.7], **options), *readout, torch.tensor([70, 9])
    assert torch.autograd.gradcheck(op, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(op, inputs, fast_mode=True)
    assert set(torch.library.opcheck(op.default, inputs).values()) == {"SUCCESS"}


def test_the_closed_form_passes_a_nan_on_and_yields_to_an_edited_generator():
    layer, u = MODULES["learned"](), torch.randn(2, 90, 16)
    layer.log_dt.detach()[:2] = torch.tensor([math.nan, -math.inf])
    y, _ = layer(u, return_state=False)
    assert y[..., 0].isnan().all()
    assert error(y[..., 1], layer.D[1] * u[..., 1]) < 1e-6
    assert y[..., 2:].isfinite().all()
    layer.reset_parameters()
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    compiled(u, return_state=False)
    layer.generator[1, 0] = 0
    expected = loop(u, layer.A, layer.B, layer.C, layer.D)[0]
    for model in (compiled, layer):
        assert error(model(u, return_state=False)[0], expected) < 2e-5


@pytest.mark.parametrize("edited", [False, True])
def test_a_compiled_learned_layer_gives_the_eager_state_and_gradients(edited):
    layer, u = MODULES["learned"](), torch.randn(2, 90, 16, requires_grad=True)
    if edited:
        layer.generator[1, 0] = 0
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend="aot_eager")
    ours, eager = (
        [y, last, *torch.autograd.grad(y.sin().sum() + last.sin().sum(), [u, *layer.parameters()])]
        for y, last in (compiled(u), layer(u))
    )
    assert all(map(torch.equal, ours[:2], eager[:2]))
    assert max(map(error, ours, eager)) < 1e-5
    assert error(ours[1], loop(u, layer.A, layer.B, layer.C, layer.D)[1]) < 2e-5


@pytest.mark.parametrize("size", [1, 17, 64, 256])
def test_learned_matrices_keep_their_digits(size):
    dt = [1e-6, 1e-3, 0.1, 1.0]
    for each in ([*dt, 10.0], dt):  # the longest is beyond the closed form
        layer = lag.LagSSMLayer(
            5, basis=bases.Legendre(size), dt=each, learn_dt=True, dtype=torch.float64
        )
        G, b = (torch.from_numpy(x) for x in hippo(size))
        joined = torch.nn.functional.pad(torch.cat([b[:, None], G], 1), (0, 0, 1, 0))
        for A, B, step in zip(layer.A, layer.B, each, strict=True):
            exact = torch.from_numpy(scipy.linalg.expm(step * joined.numpy()))
            assert max(error(A, exact[1:, 1:]), error(B, exact[1:, 0])) < 1e-11


@pytest.mark.parametrize("streaming", [False, True])
def test_slow_and_fast_timescales_in_one_long_call(streaming, two_threads):
    """The plan gives the slow ones to another algorithm."""
    A, B = legs_system(24, [0.1, 1e-4, 0.05])
    u, C = torch.randn(2, 20_000, 48, requires_grad=True), torch.randn(48, 24, requires_grad=True)
    state, seed = torch.randn(2, 48, 24) if streaming else None, torch.randn_like(u)
    results = (
        op(u, A, B, C, None, state, torch.tensor([20_000, 777]))
        for op in (ops.ssm, ops.ssm_portable)
    )
    ours, theirs = ([y, last, *torch.autograd.grad(y, [u, C], seed)] for y, last in results)
    assert max(map(error, ours, theirs)) < 2e-5


@pytest.mark.parametrize("kind", ["learned", "block"])
def test_it_compiles_and_exports_with_dynamic_shapes(kind):
    module, free = MODULES[kind](), torch.export.Dim.DYNAMIC
    torch.compiler.reset()
    compiled = torch.compile(module, fullgraph=True, dynamic=True, backend="aot_eager")
    for i, (batch, length) in enumerate([(3, 50), (5, 131)]):
        u = torch.randn(batch, length, 16, requires_grad=True)
        with torch.compiler.set_stance("fail_on_recompile" if i else "default"):
            results = [model(u, return_state=False)[0] for model in (compiled, module)]
        ours, eager = (
            [y, *torch.autograd.grad(y.sin().sum(), [u, *module.parameters()])] for y in results
        )
        assert max(map(error, ours, eager)) < 1e-5
    shapes = {0: free, 1: free}, None
    program = torch.export.export(
        module, (torch.randn(2, 9, 16),), {"return_state": False}, dynamic_shapes=shapes
    )
    assert torch.equal(program.module()(u, return_state=False)[0], results[1])


@pytest.mark.parametrize("kind", ["layer", "learned"])
def test_func_grad_and_autocast(kind):
    layer, u = MODULES[kind](), torch.randn(2, 70, 16)

    def loss(parameters):
        return (
            torch.func.functional_call(layer, parameters, u, {"return_state": False})[0].sin().sum()
        )

    parameters = dict(layer.named_parameters())
    expected = torch.autograd.grad(loss(parameters), list(parameters.values()))
    assert max(map(error, torch.func.grad(loss)(parameters).values(), expected)) < 2e-5
    with torch.autocast("cpu"):
        y, _ = layer(u.bfloat16(), return_state=False)
    assert torch.equal(y, layer(u.bfloat16().float(), return_state=False)[0].bfloat16())


@pytest.mark.parametrize("learn_dt", [False, True])
@pytest.mark.parametrize("length", [0, 1, 300])
def test_the_kernel_is_the_impulse_response(learn_dt, length, device):
    layer = lag.LagSSMLayer(
        8, basis=bases.Legendre(12), dt=[0.01, 0.1], learn_dt=learn_dt, device=device
    )
    own = responses(*legs_system(12, layer.dt.tolist()), 300).repeat_interleave(4, 0)
    expected = (own @ layer.C.detach().cpu().double()[..., None])[..., 0]
    expected[:, 0] += layer.D.detach().cpu()
    assert error(layer.kernel(length), expected[:, :length]) < 2e-6

    u = torch.randn(2, length, 8, device=device)
    results = lag.convolve(u, layer.kernel(length)), layer(u)[0]
    ours, theirs = (
        [y, *torch.autograd.grad(y.sin().sum(), list(layer.parameters()))] for y in results
    )
    assert max(map(error, ours, theirs)) < 2e-5


def test_the_kernel_follows_pruning_and_names_a_bad_length():
    layer = MODULES["layer"]()
    prune.identity(layer, "C")
    layer.C_orig.detach().zero_()
    assert not layer.kernel(9)[:, 1:].any()
    with pytest.raises(ValueError, match="length must be at least 0, got -1"):
        layer.kernel(-1)
    with pytest.raises(TypeError, match=r"length.*2\.5"):
        layer.kernel(2.5)
