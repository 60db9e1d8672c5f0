"""A compiled layer gives what the eager one does, or the same error, whatever was done to it."""

import copy
import weakref

import pytest
import torch
from oracle import error, legs_system, loop
from test_buffers import LAYERS, U, cast

import lagssm_torch as lag

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
STEPS = torch.ones(1, 30)


def emptied(layer):
    layer.to("meta").to_empty(device="cpu")


def zeroed(layer):
    for name, buffer in layer.named_buffers():
        layer._buffers[name] = torch.zeros_like(buffer)


def of_another_memory(layer):
    layer.signature = layer.signature + (layer.signature == ord("8")).byte()
    for name, buffer in list(layer._buffers.items())[1:3]:
        layer._buffers[name] = buffer * 0.9


def edited(name, change):
    return lambda layer: change(layer._buffers[name])


CHANGES = {
    "dt in place": ("legs window", edited("dt", lambda dt: dt.mul_(4))),
    "dt through data": ("legs window", edited("dt", lambda dt: dt.data.mul_(4))),
    "dt made negative": ("legs", edited("dt", torch.neg_)),
    "A": ("legs", edited("A", lambda A: A.mul_(0.9))),
    "generator": ("learned", edited("generator", lambda G: G[2, :2].mul_(-1))),
    "cast there and back": ("legs learned", lambda own: cast(own, torch.half, "there and back")),
    "never filled": ("legs learned time-varying", emptied),
    "zeros": ("legs learned time-varying", zeroed),
    "another memory": ("legs learned time-varying", of_another_memory),
}
CASES = [
    (change, kind, options)
    for change, (kinds, _) in CHANGES.items()
    for kind in kinds.split()
    for options in ({}, {"return_state": False}, {"steps": STEPS})
    if "steps" not in options or kind in ("legs", "learned")
]


def outcome(model, options):
    try:
        return model(U, **options)[0]
    except RuntimeError as refusal:
        return str(refusal).splitlines()[0]


def assert_same(ours, eager):
    assert type(ours) is type(eager)
    assert ours == eager if isinstance(eager, str) else error(ours, eager) < 1e-6


@pytest.mark.parametrize(("change", "kind", "options"), CASES)
def test_a_graph_traced_for_another_layer(change, kind, options):
    first = LAYERS[kind]()
    second, eager = copy.deepcopy(first), copy.deepcopy(first)
    torch.compiler.reset()
    before = torch.compile(first, fullgraph=True, backend="aot_eager")(U, **options)[0]
    compiled = torch.compile(second, fullgraph=True, backend="aot_eager")
    for layer in (second, eager):
        CHANGES[change][1](layer)
    expected = outcome(eager, options)
    with torch.compiler.set_stance("fail_on_recompile"):
        for _ in range(2):
            assert_same(outcome(compiled, options), expected)
    assert_same(outcome(second, options), expected)
    assert isinstance(expected, str) or change.startswith("cast") or error(expected, before) > 1e-3


@pytest.mark.parametrize("kind", ["legs", "time-varying"])
def test_inductor_keeps_the_check(kind):
    layer = LAYERS[kind]()
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True)
    compiled(U)
    zeroed(layer)
    with pytest.raises(RuntimeError, match="reset_parameters"):
        compiled(U)


def test_edits_between_compiled_steps_reach_values_and_gradients():
    layer = LAYERS["legs"]([0.01, 0.02])
    dt = layer.dt
    torch.compiler.reset()
    compiled = torch.compile(lambda u: layer(layer(u)[0])[0], fullgraph=True)
    for factor in (2, 1, 3, 1 / 6):
        dt.mul_(factor)
        A, B = legs_system(8, dt.tolist())
        exact = loop(loop(U, A, B, layer.C, layer.D)[0], A, B, layer.C, layer.D)[0]
        ours, theirs = ([y, *torch.autograd.grad(y.sum(), layer.C)] for y in (compiled(U), exact))
        assert max(map(error, ours, theirs)) < 2e-5


def test_matrices_loaded_after_a_compiled_call_are_obeyed():
    layer = LAYERS["legs"]()
    dt, own = layer.dt, {"A": layer.A * 0.5, "B": layer.B * 2}
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="eager")
    dt.mul_(2)
    compiled(U)
    layer.load_state_dict(own, strict=False)
    assert error(compiled(U)[0], loop(U, *own.values(), layer.C, layer.D)[0]) < 2e-5


def test_transforms_inside_a_compiled_function():
    layers = [LAYERS["legs"](dt) for dt in ([0.01, 0.02], [0.1, 0.3])]
    stacked = torch.func.stack_module_state(layers)

    def both(u):
        each = torch.func.vmap(lambda own: torch.func.functional_call(layers[0], own, u)[0])
        return each(stacked), torch.func.grad(lambda u: layers[1](u)[0].square().sum())(u)

    torch.compiler.reset()
    compiled = torch.compile(both, fullgraph=True, backend="aot_eager")
    assert max(map(error, compiled(U), both(U))) < 1e-6


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("kind", LAYERS)
def test_export_refuses_a_layer_that_was_never_filled(kind, strict):
    model = lag.LagSSMBlock(2, layer=LAYERS[kind]())
    emptied(model.layer)
    with pytest.raises(Exception, match="reset_parameters"):
        torch.export.export(model, (U,), strict=strict)
    model.layer.reset_parameters()
    program = torch.export.export(model, (U,), strict=strict)
    assert "_checked_buffers" not in str(program.graph)
    assert torch.equal(program.module()(U)[0], model(U)[0])


@pytest.mark.parametrize("strict", [False, True])
def test_export_refuses_steps_that_would_ignore_an_edit(strict):
    layer = LAYERS["legs"]()
    layer.A[:, 1:].mul_(0.9)
    with pytest.raises(Exception, match="would ignore that A or B was edited"):
        torch.export.export(layer, (U,), {"steps": STEPS}, strict=strict)


def test_the_registry_of_checkers_holds_none_alive():
    layer = LAYERS["legs"]()
    checker = weakref.ref(layer._checker)
    del layer
    assert checker() is None


@pytest.mark.skipif(torch.__version__ < "2.13", reason="needs a mature aot_compile")
@pytest.mark.parametrize("kind", LAYERS)
def test_a_function_compiled_ahead_of_time_saves_and_loads(kind, tmp_path):
    layer, path = LAYERS[kind](), str(tmp_path / "compiled")
    with torch._dynamo.config.patch(enable_aot_compile=True), torch.no_grad():
        torch.compile(outputs_of, fullgraph=True).aot_compile(
            ((layer, U), {})
        ).save_compiled_function(path)
        with open(path, "rb") as file:  # noqa: PTH123
            loaded = torch.compiler.load_compiled_function(file)
        assert error(loaded(layer, U), layer(U)[0]) < 1e-6


def outputs_of(layer, u):
    return layer(u)[0]
