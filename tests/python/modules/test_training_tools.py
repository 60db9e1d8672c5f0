"""Autocast, optimisers, counters, odd inputs and memory."""

import copy
import itertools
import pickle
import sys

import pytest
import torch
from oracle import error, run
from torch.utils.flop_counter import FlopCounterMode

import lagssm_torch as lag
from lagssm_torch import bases

TYPES = [torch.float32, torch.float16, torch.bfloat16]
KINDS = [lag.LagSSMLayer, lag.TimeVaryingLayer, lag.LagSSMBlock]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("weights", "inputs"), list(itertools.product(TYPES, TYPES)))
def test_autocast_takes_what_linear_takes(weights, inputs, kind, device):
    model = kind(4, basis=bases.Legendre(8), device=device).to(weights)
    exact = copy.deepcopy(model).double()
    u = torch.randn(2, 30, 4, device=device).to(inputs).requires_grad_()
    state = torch.randn(2, 4, 8, device=device).half()
    options = dict(start=3) if kind is lag.TimeVaryingLayer else {}
    with torch.autocast(device, torch.bfloat16):
        y, last = model(u, state, **options)
        first, _ = model.step(u[:, 0], state, **options)
    expected, expected_last = exact(u.double(), state.double(), **options)
    assert max(map(error, (y, last, first), (expected, expected_last, expected[:, 0]))) < 0.03
    ours, theirs = (
        torch.autograd.grad(result.sum(), [u, *owner.parameters()])
        for result, owner in ((y, model), (expected, exact))
    )
    assert max(map(error, ours, theirs)) < 0.05


@pytest.mark.parametrize(("weights", "inputs"), list(itertools.product(TYPES, TYPES)))
def test_so_do_the_general_path_and_the_transforms(weights, inputs):
    layer = lag.LagSSMLayer(4, basis=bases.Legendre(8), hold="foh").to(weights)
    u, steps = torch.randn(2, 30, 4).to(inputs), torch.randint(1, 3, (2, 30))
    exact = copy.deepcopy(layer).double()
    with torch.autocast("cpu", torch.bfloat16):
        assert error(layer(u, steps=steps)[0], exact(u.double(), steps=steps)[0]) < 0.01
        assert error(torch.func.vmap(layer)(u[None])[0][0], exact(u.double())[0]) < 0.01


def test_a_rounded_log_dt_is_refused_with_the_remedy():
    layer = lag.LagSSMLayer(2, learn_dt=True)
    layer.log_dt.data = layer.log_dt.bfloat16()
    with pytest.raises(RuntimeError, match=r"log_dt was rounded to torch.bfloat16.*fully_shard"):
        layer(torch.ones(1, 5, 2))


def assigned(block):
    block.load_state_dict(block.state_dict(), assign=True)
    return block


@pytest.mark.parametrize(
    "trip",
    [
        lambda block: block,
        copy.deepcopy,
        lambda block: pickle.loads(pickle.dumps(block)),
        lambda block: block.to("meta").to_empty(device="cpu"),
        lambda block: block.bfloat16(),
        lambda block: lag.resampled(block, 2),
        assigned,
    ],
)
def test_log_dt_alone_is_marked_against_weight_decay(trip):
    block = trip(lag.LagSSMBlock(2, learn_dt=True))
    assert block.layer.log_dt._no_weight_decay
    marked = [name for name, p in block.named_parameters() if hasattr(p, "_no_weight_decay")]
    assert marked == ["layer.log_dt"]


def flops(work):
    with FlopCounterMode(display=False) as counter:
        work()
    return counter.get_total_flops()


def test_flops_are_those_of_the_documented_algorithm():
    layer, u = lag.LagSSMLayer(3, basis=bases.Legendre(16)), torch.randn(2, 128, 3)
    samples, size, chunk = u.numel(), 16, 64
    forward = 2 * samples * ((chunk + 1) / 2 + 2 * size + size**2 / chunk)
    assert flops(lambda: layer(u)) == forward
    assert flops(lambda: layer(u)[0].sum().backward()) == 3 * forward
    assert flops(lambda: layer.encode(u)) == 2 * samples * (size + size**2 / chunk)
    assert flops(lambda: layer.states(u)) == 2 * samples * (size**2 + size)
    assert flops(lambda: layer.step(u[:, 0])) == 2 * 6 * (size**2 + 2 * size + 1)


@pytest.mark.parametrize("method", ["forward", "states", "encode"])
def test_flops_are_counted_where_steps_vary(method):
    layer, u = lag.TimeVaryingLayer(3, basis=bases.Legendre(16)), torch.randn(2, 50, 3)

    def call():
        result = getattr(layer, method)(u.requires_grad_())
        return result[0] if method == "forward" else result

    assert flops(call) == pytest.approx(2 * u.numel() * 2 * 16**2, rel=0.07)
    assert flops(lambda: call().sum().backward()) == 3 * flops(call)


@pytest.mark.filterwarnings("ignore:.*nested tensors is in prototype")
@pytest.mark.parametrize("layout", [torch.strided, torch.jagged])
@pytest.mark.parametrize("inference", [False, True])
def test_a_nested_tensor_is_pointed_to_lengths(layout, inference):
    layer, other, block = (kind(4) for kind in KINDS)
    with torch.inference_mode(inference):
        u = torch.nested.nested_tensor([torch.ones(3, 4), torch.ones(5, 4)], layout=layout)
        methods = [
            getattr(each, name) for each in (layer, other) for name in ("states", "encode", "step")
        ]
        for call in (layer, other, block, block.step, *methods):
            with pytest.raises(TypeError, match=r"got a nested tensor.*lengths"):
                call(u)
        if layout == torch.strided or not inference:  # or torch refuses it, before we see it
            with pytest.raises(RuntimeError, match=r"got a nested one.*lengths"):
                torch.ops.lagssm.ssm(u, layer.A, layer.B, layer.C)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(u=torch.nn.utils.rnn.pack_sequence([torch.ones(3, 4)])), "PackedSequence.*lengths"),
        (dict(u=[torch.ones(3, 4)]), "got list.*lengths"),
        (dict(u=torch.ones(1, 3, 4).numpy()), "u must be a tensor.*got ndarray"),
        (dict(u=torch.ones(1, 3, 4).to_sparse()), "u must be a dense tensor, got layout Sparse"),
        (dict(lengths=3), "lengths must have one integer for each row, got 3"),
        (dict(steps=[[1, 1, 1]]), "steps must be a tensor.*got list"),
        (dict(state=(torch.ones(1, 4, 64),)), "'state' but instead found type 'tuple'"),
    ],
)
def test_other_kinds_of_input_are_named(change, message):
    with pytest.raises((TypeError, RuntimeError), match=message):
        lag.LagSSMLayer(4)(**{"u": torch.ones(1, 3, 4), **change})


HELD = """
import os, sys, torch, lagssm_torch as lag

def megabytes():
    return int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20

def use(size, learn_dt):
    layer = lag.LagSSMLayer(8, basis=lag.bases.Legendre(size), learn_dt=learn_dt)
    layer(torch.randn(8, 3000, 8))[1].sum().backward()  # the state's gradient needs tables
    layer(torch.randn(8, 3000, 8))[0].sum().backward()
    return layer

for learn_dt in (False, True):
    use(8, learn_dt)
before = megabytes()
for learn_dt in (False, True):
    layer = use(512, learn_dt)
    during = megabytes()
    del layer
    print((megabytes() - before) / (during - before))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_tables_are_freed_with_their_layer():
    # glibc cannot return the top of a thread's own heap, where only scratch space has been.
    fixed, learned = map(float, run("-P", "-c", HELD, MALLOC_ARENA_MAX="1").stdout.split())
    assert fixed < 0.2
    assert learned < 0.2
