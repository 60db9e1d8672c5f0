"""torch.compile, torch.export, torch.func and higher derivatives."""

import pytest
import torch
from oracle import error, legs_system, loop

import lagssm_torch as lag
from lagssm_torch import bases

ops = torch.ops.lagssm


def small(kind=lag.LagSSMLayer, **options):
    return kind(4, basis=bases.Legendre(6), dt=[0.05, 0.2], **options)


@pytest.mark.parametrize(
    "op", ["ssm", "outputs", "states", "encode", "legs_ssm", "legs_states", "legs_encode"]
)
@pytest.mark.parametrize("streaming", [False, True])
def test_opcheck(op, streaming, device):
    A, B = legs_system(6, [0.05, 0.2])
    x = dict(u=torch.randn(2, 4, 21).transpose(1, 2))
    x |= dict(decays=torch.rand(2, 21, 2)) if "legs" in op else dict(A=A, B=B)
    x |= dict(C=torch.randn(4, 6), D=torch.randn(4)) if op.endswith(("ssm", "outputs")) else {}
    x |= dict(state=torch.randn(2, 4, 6), lengths=torch.tensor([21, 8])) if streaming else {}
    x = {name: value.to(device).requires_grad_(name != "lengths") for name, value in x.items()}
    x |= dict(size=6) if op in ("legs_states", "legs_encode") else {}
    results = torch.library.opcheck(getattr(ops, op).default, (), x)
    assert set(results.values()) == {"SUCCESS"}


def test_compile_with_dynamic_shapes_needs_one_graph(device):
    block = small(lag.LagSSMBlock, device=device)
    compiled = torch.compile(block, fullgraph=True, dynamic=True)
    for i, (batch, length) in enumerate([(3, 50), (5, 131)]):
        x = torch.randn(batch, length, 4, device=device, requires_grad=True)
        lengths = torch.randint(length, (batch,), device=device)
        with torch.compiler.set_stance("fail_on_recompile" if i else "default"):
            results = [model(x, None, lengths) for model in (compiled, block)]
        leaves = [x, *block.parameters()]
        ours, eager = (
            [y, c, *torch.autograd.grad(y.sin().sum() + c.sum(), leaves)] for y, c in results
        )
        assert max(map(error, ours, eager)) < 1e-5


@pytest.mark.parametrize("learn_dt", [False, True])
def test_every_method_traces_whole(learn_dt):
    layer, u, steps = small(learn_dt=learn_dt), torch.randn(2, 9, 4), torch.rand(2, 9)

    def everything(u):
        y, state = layer(u)
        stepped, state = layer.step(u[:, 0], state)
        return (
            y.sum()
            + stepped.sum()
            + layer.states(u).sum()
            + layer.encode(u, state, steps=steps).sum()
        )

    torch.compiler.reset()
    traced = torch.compile(everything, fullgraph=True, backend="aot_eager")
    ours, eager = (
        torch.autograd.grad(f(u), list(layer.parameters())) for f in (traced, everything)
    )
    assert max(map(error, ours, eager)) < 1e-5


@pytest.mark.parametrize("strict", [False, True])
def test_export_keeps_the_operator_and_the_numbers(strict, tmp_path):
    block, free = small(lag.LagSSMBlock), torch.export.Dim.DYNAMIC
    program = torch.export.export(
        block, (torch.randn(2, 9, 4),), dynamic_shapes=({0: free, 1: free},), strict=strict
    )
    assert "lagssm._run" in str(program.run_decompositions().graph)
    torch.export.save(program, tmp_path / "block.pt2")
    x = torch.randn(5, 77, 4)
    assert torch.equal(torch.export.load(tmp_path / "block.pt2").module()(x)[0], block(x)[0])


def test_func_grad_vmap_and_jvp(device):
    layer = small(dtype=torch.float64, device=device)
    u = torch.randn(3, 2, 12, 4, dtype=torch.float64, device=device)

    def loss(C, u):
        return torch.func.functional_call(layer, {"C": C}, (u,))[0].square().sum()

    per_sample = torch.func.vmap(torch.func.grad(loss), in_dims=(None, 0))(layer.C.detach(), u)
    for gradient, sample in zip(per_sample, u, strict=True):
        y = loop(sample, layer.A, layer.B, layer.C, layer.D)[0]
        assert error(gradient, torch.autograd.grad(y.square().sum(), layer.C)[0]) < 1e-12
    _, tangent = torch.func.jvp(lambda x: layer(x)[0], (u[0],), (u[1],))
    assert error(tangent, layer(u[1])[0]) < 1e-12  # the layer is linear
    assert error(torch.func.vmap(layer.encode)(u)[2], layer.encode(u[2])) < 1e-12


def test_func_grad_takes_the_general_path_for_steps():
    layer, u, steps = small(hold="foh"), torch.randn(2, 9, 4), torch.randint(3, (2, 9)) / 2

    def loss(u):
        return layer(u, steps=steps)[0].square().sum()

    assert error(torch.func.grad(loss)(u), *torch.autograd.grad(loss(u.requires_grad_()), u)) < 1e-5


def test_a_model_can_be_built_and_run_on_fake_tensors():
    with torch._subclasses.FakeTensorMode():
        y, state = small(lag.LagSSMBlock, hold="dirac")(torch.randn(2, 9, 4))
    assert (y.shape, state.shape) == ((2, 9, 4), (2, 4, 6))


def test_func_grad_of_learned_timescales():
    layer, u = small(learn_dt=True, dtype=torch.float64), torch.randn(2, 9, 4, dtype=torch.float64)

    def loss(log_dt):
        return torch.func.functional_call(layer, {"log_dt": log_dt}, (u,))[0].square().sum()

    (expected,) = torch.autograd.grad(loss(layer.log_dt), layer.log_dt)
    assert error(torch.func.grad(loss)(layer.log_dt.detach()), expected) < 1e-10


def test_double_backward_through_a_stream(device):
    layer = small(dtype=torch.float64, device=device)

    def twice(u):
        y, state = layer(u)
        return layer(y.tanh(), state)[0]

    def penalty_gradient(function):
        u = (
            torch.linspace(-1, 1, 24, dtype=torch.float64, device=device)
            .view(1, 6, 4)
            .requires_grad_()
        )
        slopes = torch.autograd.grad(function(u).square().sum(), [u, layer.C], create_graph=True)
        return torch.autograd.grad(sum(slope.square().sum() for slope in slopes), layer.C)[0]

    def by_loop(u):
        y, state, _ = loop(u, layer.A, layer.B, layer.C, layer.D)
        return loop(y.tanh(), layer.A, layer.B, layer.C, layer.D, state)[0]

    assert error(penalty_gradient(twice), penalty_gradient(by_loop)) < 1e-11
