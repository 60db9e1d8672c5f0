"""Whatever wraps, hooks or replaces a submodule or a parameter acts, in every method."""

import copy
from functools import partial

import pytest
import torch
from oracle import error, loop
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrize, prune
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

import lagssm_torch as lag
from lagssm_torch import bases

aten = torch.ops.aten
LAYERS = {
    "fixed": lambda: lag.LagSSMLayer(4, basis=bases.Legendre(6)),
    "learned": lambda: lag.LagSSMLayer(4, basis=bases.Legendre(6), learn_dt=True),
    "time-varying": lambda: lag.TimeVaryingLayer(4, basis=bases.Legendre(6)),
}
METHODS = {
    "forward": lambda model, u: model(u)[0],
    "step": lambda model, u: model.step(u[:, 0])[0],
    "states": lambda model, u: model.states(u),
    "encode": lambda model, u: model.encode(u),
}
BLOCK_METHODS = ["forward", "step"]


def block_of(kind="fixed"):
    return lag.LagSSMBlock(4, layer=LAYERS[kind]())


@pytest.mark.parametrize("channels", [4, 32])
def test_the_block_is_its_formula(channels):
    block, x = lag.LagSSMBlock(channels), torch.randn(2, 30, channels)
    layer = block.layer
    y = loop(block.norm(x), layer.A, layer.B, layer.C, layer.D)[0].float()
    value, gate = block.mix(functional.gelu(y)).chunk(2, -1)
    assert error(block(x)[0], x + value * gate.sigmoid()) < 2e-5


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("lengths", [None, [30, 11]])
@pytest.mark.parametrize(
    "kept",
    [
        None,
        "reentrant",
        [aten.mm.default, aten.addmm.default],
        [torch.ops.lagssm._run.default, torch.ops.lagssm._flow.default, aten.clone.default],
    ],
)
def test_activation_checkpointing_gives_the_plain_gradients(kept, lengths, kind):
    block, x = copy.deepcopy(block_of(kind)), torch.randn(2, 30, 4, requires_grad=True)
    options = dict(use_reentrant=kept == "reentrant")
    if isinstance(kept, list):
        options["context_fn"] = partial(create_selective_checkpoint_contexts, kept)
    leaves = [x, *block.parameters()]
    y, last = checkpoint(block, x, None, lengths, **options)
    (y.sin().sum() + last.sum()).backward()
    y, last = block(x, None, lengths)
    plain = torch.autograd.grad(y.sin().sum() + last.sum(), leaves)
    assert max(map(error, [leaf.grad for leaf in leaves], plain)) < 1e-6


class Doubled(nn.Module):
    def forward(self, weight):
        return 2 * weight


WRAPPINGS = {
    "prune": lambda module, name: prune.l1_unstructured(module, name, 0.5),
    "weight_norm": lambda module, name: nn.utils.weight_norm(module, name, None),
    "parametrize": lambda module, name: parametrize.register_parametrization(
        module, name, Doubled()
    ),
}


@pytest.mark.filterwarnings("ignore:.*weight_norm.*deprecated")
@pytest.mark.parametrize("wrapping", WRAPPINGS)
@pytest.mark.parametrize(
    ("kind", "target", "method"),
    [
        *(
            ("fixed", target, method)
            for target in ("mix.weight", "norm.weight", "layer.C", "layer.D")
            for method in BLOCK_METHODS
        ),
        *((kind, "C", method) for kind in LAYERS for method in BLOCK_METHODS),
        *(("learned", "log_dt", method) for method in METHODS),
    ],
)
def test_a_wrapped_parameter_trains_in_every_method(kind, target, method, wrapping):
    model, u = block_of(kind) if "." in target else LAYERS[kind](), torch.randn(2, 9, 4)
    plain, (path, _, name) = copy.deepcopy(model), target.rpartition(".")
    WRAPPINGS[wrapping](model.get_submodule(path), name)
    before = METHODS[method](model, u).detach()
    optimizer = torch.optim.SGD(model.parameters(), 0.01)
    for _ in range(2):
        optimizer.zero_grad()
        METHODS[method](model, u).square().sum().backward()
        optimizer.step()
    after = METHODS[method](model, u)

    model(u)  # torch itself brings the wrapped parameter up to date
    for key, parameter in plain.named_parameters():
        path, _, name = key.rpartition(".")
        parameter.data = getattr(model.get_submodule(path), name).detach()
    assert error(after, METHODS[method](plain, u)) < 1e-6
    assert error(after, before) > 1e-6


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", BLOCK_METHODS)
def test_dynamic_quantisation(method):
    block, x = block_of(), torch.randn(2, 20, 4)
    quantised = torch.ao.quantization.quantize_dynamic(block, {nn.Linear})
    assert 0 < error(METHODS[method](quantised, x), METHODS[method](block, x)) < 0.05


@pytest.mark.parametrize("method", BLOCK_METHODS)
def test_every_hook_of_a_block_fires_once(method):
    block, fired = block_of(), []
    for name, module in block.named_modules():
        module.register_forward_hook(lambda *_, name=name: fired.append(name))
        module.register_full_backward_hook(lambda *_, name=name: fired.append(name))
    METHODS[method](block, torch.randn(2, 9, 4, requires_grad=True)).sum().backward()
    assert fired == ["norm", "layer", "mix", "", "mix", "layer", "norm", ""]


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("method", METHODS)
def test_a_pre_hook_changes_the_input_of_every_method(kind, method):
    layer, u = LAYERS[kind](), torch.randn(2, 9, 4)
    expected = METHODS[method](layer, u.tanh())
    layer.register_forward_pre_hook(lambda _, args: torch.tanh(*args))
    assert error(METHODS[method](layer, u), expected) < 1e-6


@pytest.mark.parametrize("kind", LAYERS)
def test_a_hook_on_the_outputs_does_not_touch_the_states(kind):
    layer, u = LAYERS[kind](), torch.randn(2, 9, 4)
    before = {name: method(layer, u) for name, method in METHODS.items()}
    layer.register_forward_hook(lambda _, __, result: (result[0] + 1, result[1]))
    for name, method in METHODS.items():
        assert error(method(layer, u), before[name] + (name in BLOCK_METHODS)) < 1e-6


@pytest.mark.parametrize("method", ["states", "encode"])
def test_a_hook_changes_no_bit_and_no_dtype_of_the_states(method):
    layer, u = LAYERS["fixed"](), torch.randn(2, 90, 4, dtype=torch.float64)
    before = METHODS[method](layer, u)
    layer.register_forward_hook(lambda *_: None)
    assert torch.equal(METHODS[method](layer, u), before)


@pytest.mark.parametrize("learned", [False, True])
def test_a_cast_spares_a_matrix_that_was_parametrised_or_made_a_parameter(learned):
    layer = LAYERS["fixed"]()
    if learned:
        layer.A = nn.Parameter(layer.A)
    else:
        WRAPPINGS["parametrize"](layer, "A")
    before = layer.A.clone()
    assert torch.equal(layer.bfloat16().A, before)


def test_a_hook_may_ask_its_layer_for_the_states():
    layer, u, seen = LAYERS["fixed"](), torch.randn(2, 9, 4), []
    expected = layer.states(u)
    layer.register_forward_hook(lambda module, args, _: seen.append(module.states(args[0])))
    layer(u)
    assert torch.equal(*seen, expected)


def test_a_subclass_may_give_forward_another_meaning():
    class Encoder(lag.LagSSMLayer):
        def forward(self, u):
            return self.encode(u)

    layer, u = Encoder(4), torch.randn(2, 9, 4)
    prune.identity(layer, "C")
    layer.C_orig.data.neg_()
    y, last, _ = loop(u, layer.A, layer.B, layer.C_orig, layer.D)
    assert error(layer.step(u[:, 0])[0], y[:, 0]) < 2e-5
    assert error(layer(u), last) < 2e-5


def test_hooked_methods_compile_whole():
    layer, u = LAYERS["fixed"](), torch.randn(2, 9, 4)
    layer.register_forward_pre_hook(lambda _, args: (2 * args[0],))

    def everything(u):
        return [method(layer, u) for method in METHODS.values()]

    traced = torch.compile(everything, fullgraph=True, backend="aot_eager")
    assert max(map(error, traced(u), everything(u))) == 0


@pytest.mark.parametrize("change", [lag.frozen, partial(lag.resampled, factor=2)])
def test_copies_refuse_to_change_a_parametrised_tensor(change):
    layer = LAYERS["learned"]()
    WRAPPINGS["parametrize"](layer, "log_dt")
    with pytest.raises(ValueError, match="changes log_dt; remove its"):
        change(layer)


@pytest.mark.parametrize(
    ("make", "timing"),
    [
        (lambda: nn.LSTM(4, 4, batch_first=True), lambda _: {}),
        (lambda: nn.GRU(4, 4, batch_first=True), lambda _: {}),
        (LAYERS["time-varying"], lambda seen: dict(start=seen)),
    ],
)
def test_the_block_streams_any_sequence_layer(make, timing):
    block, x = lag.LagSSMBlock(4, layer=make()), torch.randn(2, 9, 4)
    whole = block(x)[0]
    mixed = block.mix(functional.gelu(block.layer(block.norm(x))[0]))
    assert error(whole, x + functional.glu(mixed)) < 1e-6
    _, state = block(x[:, :8])
    assert error(block.step(x[:, 8], state, **timing(8))[0], whole[:, 8]) < 1e-5


def test_the_block_refuses_a_layer_that_breaks_the_contract():
    x = torch.randn(2, 9, 4)  # a batch of two would unpack as a pair
    with pytest.raises(TypeError, match=r"must return a pair \(y, state\), got Tensor"):
        lag.LagSSMBlock(4, layer=nn.Bilinear(4, 4, 4))(x, x)
    with pytest.raises(ValueError, match=r"y of shape \(2, 9, 4\), got \(2, 9, 3\)"):
        lag.LagSSMBlock(4, layer=nn.GRU(4, 3, batch_first=True))(x)
    with pytest.raises(TypeError, match=r"the place of a memory, but got \['dt'\]"):
        lag.LagSSMBlock(4, layer=nn.GRU(4, 4), dt=0.1)
