"""Buffers that other code casts, averages, assigns or never fills are rebuilt or refused."""

import copy
import pickle

import pytest
import torch
from oracle import error, legs_system, loop
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn, get_ema_multi_avg_fn

import lagssm_torch as lag
from lagssm_torch import bases, warps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NARROW = [torch.float32, torch.float16, torch.bfloat16]
LAYERS = {
    "legs": lambda dt=(1e-4, 0.02): lag.LagSSMLayer(2, basis=bases.Legendre(8), dt=dt),
    "window": lambda dt=(1e-3, 0.02): lag.LagSSMLayer(
        2, warps.Window(2.0), bases.Legendre(4), dt, "foh"
    ),
    "learned": lambda dt=(1e-4, 0.02): lag.LagSSMLayer(
        2, basis=bases.Legendre(8), dt=dt, learn_dt=True
    ),
    "time-varying": lambda: lag.TimeVaryingLayer(2, basis=bases.Legendre(8)),
}
FIXED = ["legs", "window"]
U = torch.linspace(0, 9, 60).sin().view(1, 30, 2)
CALLS = {
    "forward": lambda layer: layer(U)[0],
    "step": lambda layer: layer.step(U[:, 3])[1],
    "states": lambda layer: layer.states(U),
    "encode": lambda layer: layer.encode(U),
    "steps": lambda layer: layer(U, steps=torch.ones(1, 30))[0],
    "resampled": lambda layer: layer.resampled(2)(U)[0],
    "frozen": lambda layer: layer.frozen()(U)[0],
    "copy": lambda layer: pickle.loads(pickle.dumps(layer))(U)[0],
    "func": lambda layer: torch.func.grad(lambda u: layer(u)[0].square().sum())(U),
    "compile": lambda layer: compiled(layer)(U)[0],
    "export": lambda layer: torch.export.export(layer, (U,)).module()(U)[0],
    "strict export": lambda layer: torch.export.export(layer, (U,), strict=True).module()(U)[0],
}


def compiled(model):
    torch.compiler.reset()
    return torch.compile(model, fullgraph=True, backend="eager")


def same_state(model, other):
    own, theirs = model.state_dict(), other.state_dict()
    return all(
        own[key].dtype == theirs[key].dtype and torch.equal(own[key], theirs[key]) for key in theirs
    )


def cast(layer, dtype, way="dict"):
    for name, buffer in list(layer.named_buffers()):
        if not buffer.is_floating_point():
            continue
        if way == "data":  # as FSDP1 does
            buffer.data = buffer.to(dtype)
        elif way == "attribute":
            setattr(layer, name, buffer.to(dtype))
        else:  # as accelerate does
            layer._buffers[name] = buffer.to(dtype).to(dtype if way == "dict" else torch.float64)
    return layer


@pytest.mark.parametrize("kind", [*FIXED, "learned"])
@pytest.mark.parametrize("dtype", NARROW)
@pytest.mark.parametrize("way", ["dict", "data", "attribute", "there and back"])
def test_cast_buffers_are_rebuilt(kind, dtype, way):
    layer = LAYERS[kind]()
    before = copy.deepcopy(layer)
    assert torch.equal(cast(layer, dtype, way)(U)[0], before(U)[0])
    assert same_state(layer, before)


@pytest.mark.parametrize("call", CALLS)
def test_every_call_notices_a_cast(call):
    layer = LAYERS["legs"]()
    expected = CALLS[call](layer)
    assert torch.equal(CALLS[call](cast(layer, torch.bfloat16)), expected)


def test_a_compiled_layer_notices_a_later_cast_or_assignment():
    layer = LAYERS["legs"]()
    fast = compiled(layer)
    expected = fast(U)[0]
    cast(layer, torch.bfloat16)
    assert torch.equal(fast(U)[0], expected)
    layer.dt = layer.dt * 2
    assert error(fast(U)[0], loop(U, *legs_system(8, [2e-4, 0.04]), layer.C, layer.D)[0]) < 2e-5


def test_layers_compiled_one_by_one_share_a_graph():
    first, second = LAYERS["legs"](), copy.deepcopy(LAYERS["legs"]())
    compiled(first)(U)
    with torch.compiler.set_stance("fail_on_recompile"):
        y, _ = torch.compile(second, fullgraph=True, backend="eager")(U)
    assert torch.equal(y, second(U)[0])


def test_buffers_mended_in_inference_mode_still_train():
    layer = cast(LAYERS["legs"](), torch.bfloat16)
    with torch.inference_mode():
        expected = layer(U)[0]
    y, _ = layer(U)
    y.sum().backward()
    assert torch.equal(y, expected)


@pytest.mark.parametrize("kind", FIXED)
def test_loaded_timescales_survive_a_cast(kind):
    layer, saved = LAYERS[kind](), LAYERS[kind]([0.003, 0.07])
    layer.load_state_dict(saved.state_dict())
    assert same_state(cast(layer, torch.bfloat16), saved)


@pytest.mark.parametrize("way", ["dict", "there and back"])
def test_timescales_that_a_cast_lost_are_refused(way):
    layer = LAYERS["legs"]()
    layer._buffers.update(cast(LAYERS["legs"]([0.003, 0.07]), torch.bfloat16, way)._buffers)
    with pytest.raises(RuntimeError, match=r"A was rounded to .* dt was rounded too"):
        layer(U)


@pytest.mark.parametrize("dtype", NARROW)
def test_an_edited_matrix_is_refused_after_a_cast(dtype):
    layer = LAYERS["legs"]()
    layer.A.mul_(0.9)
    with pytest.raises(RuntimeError, match=r"A was rounded to .* not this memory's"):
        cast(layer, dtype)(U)


@pytest.mark.parametrize("kind", [*FIXED, "learned"])
@pytest.mark.parametrize("dtype", NARROW)
def test_a_rounded_state_dict_loads_exactly(kind, dtype):
    saved, layer = LAYERS[kind](), cast(LAYERS[kind](), torch.bfloat16)
    buffers = {name: value.to(dtype) for name, value in saved.named_buffers()}
    rounded = saved.state_dict() | buffers
    layer.load_state_dict(rounded)
    assert same_state(layer, saved)
    assert all(rounded[name] is buffers[name] for name in buffers)


def ema_by_state_dict(model):
    average = copy.deepcopy(model)
    for _ in range(20):
        for own, new in zip(
            average.state_dict().values(), model.state_dict().values(), strict=True
        ):
            own.copy_(0.9 * own + 0.1 * new)
    return average


def ema_by_torch(model, **options):
    average = AveragedModel(model, use_buffers=True, **options)
    for _ in range(20):
        average.update_parameters(model)
    return average.module


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("edited", [False, True])
@pytest.mark.parametrize(
    "average",
    [
        ema_by_state_dict,
        ema_by_torch,
        *(
            lambda model, decay=decay: ema_by_torch(model, multi_avg_fn=get_ema_multi_avg_fn(decay))
            for decay in (0.9, 0.999)
        ),
        *(
            lambda model, decay=decay: ema_by_torch(model, avg_fn=get_ema_avg_fn(decay))
            for decay in (0.9, 0.99, 0.9999)
        ),
    ],
)
def test_a_running_average_runs_saves_and_loads(average, edited, kind, tmp_path):
    model, fresh = LAYERS[kind](), LAYERS[kind]()
    if edited and kind in FIXED:
        model.A.mul_(0.9)
    averaged = average(model)
    lag.save_checkpoint(averaged, tmp_path / "model.pt")
    assert torch.equal(torch.load(tmp_path / "model.pt")["model.signature"], model.signature)
    lag.load_checkpoint(fresh, tmp_path / "model.pt")
    assert max(error(each(U)[0], model(U)[0]) for each in (averaged, fresh)) < 1e-5


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize(
    "mean",
    [
        lambda values: sum(values) / len(values),  # the bytes wrap around
        lambda values: sum(value / len(values) for value in values),
        lambda values: torch.stack(values).float().mean(0),
        lambda values: (sum(values) / len(values)).to(values[0].dtype),
    ],
)
def test_a_mean_of_state_dicts_loads(mean, kind):
    dicts, layer = [LAYERS[kind]().state_dict() for _ in range(3)], LAYERS[kind]()
    layer.load_state_dict({key: mean([each[key] for each in dicts]) for key in dicts[0]})
    assert error(layer.C, sum(each["C"] for each in dicts) / 3) < 1e-6
    for name, buffer in layer.named_buffers():
        assert buffer.dtype == dicts[0][name].dtype
        assert error(buffer, dicts[0][name]) < 1e-14


@pytest.mark.parametrize("garbled", [False, True])
def test_a_near_miss_is_still_another_memory(garbled):
    saved = lag.LagSSMLayer(2, warps.Window(3.0), bases.Legendre(4), [1e-3, 0.02], "foh")
    saved.signature.sub_(int(garbled))
    with pytest.raises(RuntimeError, match="another memory"):
        LAYERS["window"]().load_state_dict(dict(saved.named_buffers()), strict=False)
    layer = LAYERS["window"]()
    layer._buffers.update(saved._buffers)
    if not garbled:
        with pytest.raises(RuntimeError, match="another memory"):
            layer(U)
    with pytest.raises(RuntimeError, match="another memory"):
        lag.TimeVaryingLayer(2, dt=2).load_state_dict(lag.TimeVaryingLayer(2).state_dict())


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("call", ["forward", "step", "states", "encode", "copy", "compile"])
@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_a_layer_that_was_never_filled_is_refused(device, call, kind):
    with torch.device(device):
        layers = nn.ModuleList(LAYERS[kind]() for _ in range(3))
    layer = layers.to_empty(device="cpu")[2]
    with pytest.raises(RuntimeError, match="reset_parameters"):
        CALLS[call](layer)
    layer.reset_parameters()
    assert CALLS[call](layer).isfinite().all()


@pytest.mark.parametrize("kind", LAYERS)
def test_an_empty_layer_can_be_filled_through_its_state_dict(kind):
    with torch.device("meta"):
        layer = LAYERS[kind]()
    saved = LAYERS[kind]()
    for name, tensor in layer.to_empty(device="cpu").state_dict().items():
        tensor.copy_(saved.state_dict()[name])
    assert torch.equal(layer(U)[0], saved(U)[0])


@pytest.mark.parametrize("kind", [*FIXED, "learned"])
@pytest.mark.parametrize(
    "missing", [("A", "B", "generator", "impulse"), ("A", "generator"), ("dt", "impulse")]
)
def test_an_empty_layer_that_a_partial_load_left_unfilled_is_refused(missing, kind):
    with torch.device("meta"):
        layer = LAYERS[kind]()
    saved = {name: own for name, own in LAYERS[kind]().state_dict().items() if name not in missing}
    layer.to_empty(device="cpu").load_state_dict(saved, strict=False)
    with pytest.raises(RuntimeError, match="reset_parameters"):
        layer(U)


NEW_DT = [0.1, 0.03]
SETTERS = {
    "assign": lambda layer: setattr(layer, "dt", torch.tensor(NEW_DT, dtype=torch.float64)),
    "float32": lambda layer: setattr(layer, "dt", torch.tensor(NEW_DT)),
    "list": lambda layer: setattr(layer, "dt", NEW_DT),
    "in place": lambda layer: layer.dt.copy_(torch.tensor(NEW_DT)),
    "data": lambda layer: layer.dt.data.copy_(torch.tensor(NEW_DT)),
    "partial load": lambda layer: layer.load_state_dict(
        {"dt": torch.tensor(NEW_DT, dtype=torch.float64)}, strict=False
    ),
}


@pytest.mark.parametrize("kind", FIXED)
@pytest.mark.parametrize("setter", SETTERS)
@pytest.mark.parametrize("call", list(CALLS)[:8])
def test_a_new_dt_has_one_meaning_in_every_call(call, setter, kind):
    layer, built = LAYERS[kind](), LAYERS[kind](NEW_DT)
    built.C, built.D = layer.C, layer.D
    CALLS[call](layer)
    SETTERS[setter](layer)
    assert error(CALLS[call](layer), CALLS[call](built)) < 1e-6
    assert error(layer.state_dict()["A"], built.A) < 1e-6


def test_a_dt_that_the_user_holds_can_be_edited_again():
    layer = LAYERS["legs"]([0.01, 0.02])
    dt = layer.dt
    for expected in ([0.02, 0.04], [0.04, 0.08]):
        dt.mul_(2)
        assert error(layer.encode(U), loop(U, *legs_system(8, expected))[1]) < 2e-5


def test_dt_can_change_its_count_and_be_swapped_for_one_call():
    layer = LAYERS["legs"]()
    before, dt = layer(U)[0], torch.tensor([0.1], dtype=torch.float64)
    expected = loop(U, *legs_system(8, [0.1]), layer.C, layer.D)[0]
    assert error(torch.func.functional_call(layer, {"dt": dt}, (U,))[0], expected) < 2e-5
    assert torch.equal(layer(U)[0], before)
    layer.dt = dt
    assert error(layer(U)[0], expected) < 2e-5
    layer.reset_parameters()
    assert layer.dt.tolist() == [1e-4, 0.02]


@pytest.mark.parametrize(
    ("kind", "name", "value", "message"),
    [
        ("legs", "dt", torch.tensor([0.1, -1]), "dt must be positive and finite, got -1"),
        ("legs", "dt", torch.ones(3), "from 1 to channels = 2 values, got 3"),
        ("legs", "dt", nn.Parameter(torch.ones(2)), "use learn_dt"),
        ("legs", "hold", "dirac", "hold is 'zoh'.* another layer for 'dirac'"),
        ("legs", "learn_dt", True, "learn_dt is False"),
        ("legs", "memory", lag.Memory(warps.Window(), bases.Legendre(8)), "another layer"),
        ("learned", "dt", torch.ones(2), "edit log_dt"),
        ("learned", "A", torch.ones(2, 8, 8), "edit log_dt"),
        ("time-varying", "dt", 0.0, "dt must be positive"),
    ],
)
def test_an_assignment_that_cannot_work_is_refused(kind, name, value, message):
    layer = LAYERS[kind]()
    before = layer(U)[0]
    with pytest.raises((ValueError, AttributeError), match=message):
        setattr(layer, name, value)
    assert torch.equal(layer(U)[0], before)


def test_a_bad_dt_written_in_place_is_refused():
    layer = LAYERS["legs"]()
    layer.dt.neg_()
    with pytest.raises(RuntimeError, match="dt must be positive and finite"):
        layer(U)


def test_a_time_varying_layer_signs_its_new_dt():
    layer = lag.TimeVaryingLayer(2)
    layer.dt = 0.25
    assert torch.equal(layer.state_dict()["signature"], lag.TimeVaryingLayer(2, dt=0.25).signature)


@pytest.mark.parametrize("kind", FIXED)
@pytest.mark.parametrize(
    "edit",
    [
        lambda layer: layer.A.data.mul_(0.5),
        lambda layer: layer.B.neg_(),
        lambda layer: setattr(layer, "A", 0.5 * layer.A),
        lambda layer: setattr(layer, "A", (0.5 * layer.A).half()),
        lambda layer: setattr(layer, "A", nn.Parameter(0.5 * layer.A)),
    ],
)
def test_own_matrices_are_obeyed_or_refused_but_never_ignored(edit, kind):
    layer = LAYERS[kind]()
    CALLS["steps"](layer)
    edit(layer)
    expected = loop(U, layer.A, layer.B, layer.C, layer.D)[0]
    for each in (layer, copy.deepcopy(layer), layer.frozen()):
        assert error(each(U)[0], expected) < 2e-5
    for call in ("steps", "resampled"):
        with pytest.raises(RuntimeError, match=f"{call} .* would ignore that A or B was edited"):
            CALLS[call](layer)
    layer.dt = layer.dt * 2
    assert error(layer(U)[0], expected) < 2e-5


def test_an_edited_generator_is_obeyed_or_refused():
    layer = LAYERS["learned"]()
    layer.generator.mul_(2)
    assert error(layer.frozen()(U)[0], layer(U)[0]) < 1e-6
    assert torch.equal(layer.resampled(2).generator, layer.generator)
    with pytest.raises(RuntimeError, match="generator or impulse was edited"):
        CALLS["steps"](layer)


def test_a_stray_byte_in_fresh_memory_does_not_pass_for_an_average():
    for position in range(len(lag.TimeVaryingLayer(2).signature)):
        with torch.device("meta"):
            layer = lag.TimeVaryingLayer(2)
        for name, parameter in layer.named_parameters():
            setattr(layer, name, torch.nn.Parameter(torch.empty_like(parameter, device="cpu")))
        layer.signature = (torch.arange(len(layer.signature)) == position).byte()
        with pytest.raises(RuntimeError, match="reset_parameters"):
            layer(torch.ones(1, 3, 2))
