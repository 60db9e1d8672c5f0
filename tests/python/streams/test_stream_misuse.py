"""What a Stream refuses, and that a refusal leaves it as it was."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

import lagssm_torch as lag
from lagssm_torch import bases


def block(channels=4, **options):
    return lag.LagSSMBlock(channels, basis=bases.Legendre(6), **options)


def model():
    return lag.LagSSMModel(1, 2, 4, 1, basis=bases.Legendre(2))


def with_part(name, part, module=None):
    module = module or block()
    setattr(module, name, part)
    return module


def hooked(register):
    module = block()
    register(module)
    return module


def scaled(name, factor, size=6):
    module = lag.LagSSMBlock(4, basis=bases.Legendre(size))
    getattr(module.layer, name).detach().mul_(factor)
    return module


class Doubled(lag.LagSSMLayer):
    def forward(self, u):
        return super().forward(2 * u)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nn.Linear(4, 4), "module, which is a .*Linear; expected a LagSSMLayer"),
        (lambda: nn.Sequential(block()), "Sequential"),
        (lambda: lag.TimeVaryingLayer(4), "TimeVaryingLayer"),
        (lambda: Doubled(4), "a forward of its own"),
        (lambda: [], "at least one block"),
        (lambda: [block(), None], r"module\[1\]"),
        (lambda: [block(), block(5)], r"module\[1\] must have shape \(channels = 4"),
        (lambda: [block(), block().double()], r"module\[1\] must have the dtype"),
        (lambda: lag.LagSSMBlock(4, layer=nn.GRU(4, 4)), "module.layer, which is a .*GRU"),
        (lambda: with_part("norm", nn.RMSNorm(4)), "module.norm, which is a .*RMSNorm"),
        (lambda: with_part("norm", nn.LayerNorm((3, 4))), "must normalize"),
        (lambda: with_part("mix", nn.Linear(4, 4)), r"mix.weight .* shape \[8, 4\], got \[4, 4\]"),
        (lambda: with_part("layer", block(5).layer), "shape"),
        (lambda: with_part("forward", lambda x: x), "a forward of its own"),
        (lambda: hooked(lambda m: m.register_forward_hook(print)), "module, which has hooks"),
        (lambda: hooked(lambda m: m.mix.register_forward_pre_hook(print)), "mix, which has hooks"),
        (lambda: scaled("A", 30), "must not overflow within 64 samples"),
        (lambda: scaled("A", 30, 12), "must not overflow within 64 samples"),
        (lambda: scaled("C", torch.nan), "must be finite"),
        (lambda: scaled("C", torch.nan, 12), "must be finite"),
        (lambda: with_part("norm", nn.LayerNorm(4), block(kind="tanh")), "tanh block with a norm"),
        (lambda: with_part("head", nn.Identity(), model()), "module.head, which is a .*Identity"),
        (lambda: with_part("encoder", nn.Linear(1, 5), model()), r"encoder.weight .* \[4, 1\]"),
        (lambda: with_part("stack", block(), model()), "module.stack, which is a .*LagSSMBlock"),
        (lambda: block(device="meta"), "meta device"),
    ],
)
def test_modules_that_it_cannot_copy(make, message):
    module = make()
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        lag.Stream(module)


@pytest.mark.parametrize("batch", [0, -1, 2**40, 1.5, "2"])
def test_bad_batches(batch):
    with pytest.raises((TypeError, ValueError), match="batch"):
        lag.Stream(block(), batch)


def assign(state):
    return lambda stream: setattr(stream, "state", state)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda s: s(torch.ones(2, 4)), r"\(batch = 2, length, channels = 4\), got \[2, 4\]"),
        (lambda s: s(torch.ones(1, 3, 4)), r"batch = 2.*got \[1, 3, 4\]"),
        (lambda s: s(torch.ones(2, 3, 5)), r"channels = 4.*got \[2, 3, 5\]"),
        (lambda s: s.step(torch.ones(2, 1, 4)), "for one step"),
        (lambda s: s([[1.0]]), "u must be a tensor, got list"),
        (lambda s: s.step(None), "u must be a tensor, got NoneType"),
        (lambda s: s.step(torch.ones(2, 4).double()), "dtype.*Double"),
        (lambda s: s.step(torch.ones(2, 4).long()), "dtype.*Long"),
        (lambda s: s.step(torch.ones(2, 4, device="meta")), "on the CPU"),
        (lambda s: s.step(torch.ones(2, 4).to_sparse()), "u must be"),
        (lambda s: s.step(torch.ones(2, 4, requires_grad=True)), "no gradients"),
        (lambda s: torch.vmap(s.step)(torch.ones(3, 2, 4)), "plain tensor"),
        (lambda s: torch.jit.trace(lambda u: s.step(u), torch.ones(2, 4)), "cannot be traced"),
        (lambda s: s.reset([0, 2]), "rows must be from 0 to batch - 1 = 1, got 2"),
        (lambda s: s.reset(-1), "got -1"),
        (lambda s: s.reset([0, 2], settled=True), "rows must be from 0"),
        (lambda s: s.reset(settled=0.5), "settled must be True or False"),
        (lambda s: s.reset([0.5]), "rows"),
        (lambda s: s.reset([True]), "mask, must have batch = 2"),
        (assign(torch.ones(2, 4, 6)), "state must be a list"),
        (assign([torch.ones(2, 4, 6)]), "each of 2 modules, got 1"),
        (assign([torch.ones(2, 4, 6), torch.ones(2, 4, 5)]), r"state\[1\].*got \[2, 4, 5\]"),
        (assign([None, torch.ones(2, 4, 6).double()]), r"state\[1\].*dtype"),
        (assign([None, 3]), "state"),
        (pickle.dumps, "cannot be pickled"),
    ],
)
def test_bad_calls_change_nothing(misuse, message):
    stream = lag.Stream([block(), block()], batch=2)
    stream(torch.randn(2, 9, 4))
    before = stream.state
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        misuse(stream)
    assert all(map(torch.equal, stream.state, before))


def test_two_threads_cannot_share_one():
    stream, u, refusals = lag.Stream(block(16)), torch.ones(1, 500_000, 16), []
    with ThreadPoolExecutor(1) as pool:
        while not refusals:
            call = pool.submit(stream, u)
            while not call.done():
                try:
                    stream.reset()
                except RuntimeError as refusal:
                    refusals = [str(refusal)]
            assert call.result().isfinite().all()
    assert "another thread" in refusals[0]
