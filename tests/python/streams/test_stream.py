"""What a Stream computes. test_stream_misuse.py has what it refuses."""

import copy
import io
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.signal
import torch
from oracle import error, loop
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrizations, prune

import lagssm_torch as lag
from lagssm_torch import bases, warps

MEMORIES = {
    "legs": (warps.Exponential(), bases.Legendre(64)),
    "large": (warps.Exponential(), bases.Legendre(130)),
    "largest": (warps.Exponential(), bases.Legendre(400)),
    "single": (warps.Exponential(), bases.Legendre(1)),
    "window": (warps.Window(), bases.Legendre(24)),
    "fourier": (warps.Window(), bases.Fourier(17)),
    "laguerre": (warps.Exponential(), bases.Laguerre(16)),
    "power-law": (warps.PowerLaw(), bases.Legendre(12)),
    "piecewise": (warps.PiecewiseLinear(), bases.Legendre(8)),
    "multi-resolution": (warps.Exponential(), bases.MultiResolution([2.0, 0.5], [8, 8])),
    "frequency-preserving": (warps.PiecewiseLinear(), bases.FrequencyPreserving(5, 3)),
}


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def in_pieces(stream, u, seed=0):
    sizes, outputs, time = random.Random(seed), [], 0
    while time < u.shape[1]:
        size = sizes.choice([0, 1, 1, 2, 7, 31, 32, 33, 150])
        piece = u[:, time : time + size]
        outputs.append(stream.step(piece[:, 0])[:, None] if size == 1 else stream(piece))
        time += size
    return torch.cat(outputs, 1)


def make_blocks(channels, count=2, **options):
    blocks = [
        lag.LagSSMBlock(
            channels, basis=bases.Legendre(size), dt=[0.004, 0.06][:channels], **options
        )
        for size in (20, 9, 20)[:count]
    ]
    for block in blocks:
        block.norm.weight.uniform_(0.5, 1.5)
        block.norm.bias.normal_()
    return blocks


def by_loops(blocks, x):
    """The blocks' formula in float64. Returns the outputs and each last state."""
    x, states = x.double(), []
    for block in blocks:
        layer, norm, mix = (
            block.layer,
            *(copy.deepcopy(m).double() for m in (block.norm, block.mix)),
        )
        y, state, _ = loop(norm(x), layer.A, layer.B, layer.C, layer.D)
        x = x + functional.glu(mix(functional.gelu(y)))
        states.append(state)
    return x, states


@pytest.mark.parametrize("hold", ["zoh", "foh", "dirac"])
@pytest.mark.parametrize("memory", MEMORIES)
def test_every_memory_is_the_recurrence(memory, hold):
    layer = lag.LagSSMLayer(3, *MEMORIES[memory], dt=[0.002, 0.05], hold=hold)
    u, stream = torch.randn(2, 450, 3), lag.Stream(layer, batch=2)
    y, state, _ = loop(u, layer.A, layer.B, layer.C, layer.D)
    streamed = in_pieces(stream, u)
    for actual, by_loop, by_call in zip(
        (streamed, stream.state), (y, state), layer(u), strict=True
    ):
        assert error(actual, by_loop) < 2e-5
        assert error(actual, by_call) < 2e-5


@pytest.mark.parametrize(("dtype", "bound"), [(torch.float32, 2e-5), (torch.float64, 1e-11)])
@pytest.mark.parametrize(("batch", "channels"), [(1, 1), (1, 16), (2, 5), (7, 17), (13, 40)])
def test_blocks_are_their_formula(batch, channels, dtype, bound):
    blocks = make_blocks(channels, 3, dtype=dtype)
    x, stream = torch.randn(batch, 200, channels, dtype=dtype), lag.Stream(blocks, batch)
    y, states = by_loops(blocks, x)
    assert error(in_pieces(stream, x, batch), y) < bound
    for actual, expected in zip(stream.state, states, strict=True):
        assert error(actual, expected) < bound


@pytest.mark.parametrize("size", [10, 11])
def test_the_state_is_right_after_every_sample(size):
    layer, u = lag.LagSSMLayer(40, basis=bases.Legendre(size)), torch.randn(1, 80, 40)
    stream, expected = lag.Stream(layer), loop(u, layer.A, layer.B)[2]
    assert not stream.state.any()
    for time in range(80):
        stream.step(u[:, time])
        assert error(stream.state, expected[:, time]) < 2e-5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("batch", [1, 2, 9])
@pytest.mark.parametrize("channels", [3, 16, 20, 70])
def test_how_the_input_is_cut_changes_no_bit(channels, batch, dtype):
    blocks, x = make_blocks(channels, dtype=dtype), torch.randn(batch, 400, channels, dtype=dtype)
    whole = lag.Stream(blocks, batch)(x)
    for seed in range(3):
        assert torch.equal(in_pieces(lag.Stream(blocks, batch), x, seed), whole)


def modal_answer(layer, u):
    """A Fourier window's A has well separated eigenvectors, so SciPy can filter each mode."""
    poles, vectors = torch.linalg.eig(layer.A[0])
    gains = torch.linalg.solve(vectors, layer.B[0].cdouble())
    readout, y, last = layer.C[0].cdouble() @ vectors, layer.D.double() * u, []
    for pole, gain, weight in zip(poles.tolist(), gains.tolist(), readout.tolist(), strict=True):
        mode = torch.from_numpy(scipy.signal.lfilter([gain], [1, -pole], u.numpy()))
        y += (weight * mode).real
        last.append(mode[-1].clone())
    return y, (vectors @ torch.stack(last)).real


def tail_answer(layer, u, reach=2**19):
    """The end of y, and the state, from the responses A^j B, which have died away by `reach`."""
    responses, power = layer.B[0, :, None], layer.A[0]
    while responses.shape[1] < reach:
        responses, power = torch.cat([responses, power @ responses], 1), power @ power
    assert power.abs().max() < 1e-12
    taps = layer.C[0].double() @ responses
    y = scipy.signal.fftconvolve(u[-2 * reach :].numpy(), taps.numpy())[reach : 2 * reach]
    return torch.from_numpy(y) + layer.D * u[-reach:], responses @ u[-reach:].flip(0)


@pytest.mark.parametrize("signal", ["noise", "constant"])
@pytest.mark.parametrize(
    ("memory", "answer"),
    [(MEMORIES["legs"], tail_answer), ((warps.Window(), bases.Fourier(5)), modal_answer)],
    ids=["legs", "fourier"],
)
def test_ten_million_samples_neither_drift_nor_stall(memory, answer, signal):
    layer = lag.LagSSMLayer(1, *memory, dt=1e-4)
    layer.D.zero_()  # which would hide the state's part of y
    u = torch.randn(10**7) if signal == "noise" else torch.full((10**7,), 0.7)
    stream = lag.Stream(layer)
    streamed = torch.cat([stream(piece[None, :, None]).flatten() for piece in u.split(4999)])
    y, state = answer(layer, u.double())
    assert error(streamed[-len(y) :], y) < 2e-5
    assert error(stream.state[0, 0], state) < 2e-5


@pytest.mark.parametrize(
    "rows", [[1, 7], torch.tensor([7, 1]), torch.arange(8) % 6 == 1], ids=["list", "tensor", "mask"]
)
def test_reset_forgets_only_its_rows(rows):
    blocks, x = make_blocks(5), torch.randn(8, 150, 5)
    x[1, 20] = torch.nan
    stream, untouched = lag.Stream(blocks, 8), lag.Stream(blocks, 8)(x)[:, 45:]
    stream(x[:, :45])
    stream.reset(rows)
    y, others = stream(x[:, 45:]), [0, 2, 3, 4, 5, 6]
    assert torch.equal(y[others], untouched[others])
    assert error(y[[1, 7]], by_loops(blocks, x[[1, 7], 45:])[0]) < 2e-5


def test_a_full_reset_is_a_new_stream():
    stream, x = lag.Stream(make_blocks(5)), torch.randn(1, 77, 5)
    first = stream(x)
    for forget in (stream.reset, lambda: setattr(stream, "state", None)):
        forget()
        assert torch.equal(stream(x), first)
    stream.reset(0)
    assert error(stream(x), first) < 1e-6


@pytest.mark.parametrize("cut", [0, 1, 32, 45])
def test_the_state_is_saved_and_restored(cut):
    blocks, x = make_blocks(20), torch.randn(7, 150, 20)
    first, second, file = lag.Stream(blocks, 7), lag.Stream(blocks, 7), io.BytesIO()
    first(x[:, :cut])
    torch.save(first.state, file)
    file.seek(0)
    second(x[:, :11])
    second.state = torch.load(file)
    y, states = by_loops(blocks, x)
    for stream in (second, copy.copy(first), copy.deepcopy(first), first):
        assert error(in_pieces(stream, x[:, cut:]), y[:, cut:]) < 2e-5
        assert error(stream.state[1], states[1]) < 2e-5


def test_a_module_and_a_stream_trade_states():
    (block,), x = make_blocks(4, 1, hold="foh"), torch.randn(2, 90, 4)
    stream = lag.Stream(block, 2)
    stream.state = block(x[:, :30])[1]
    y = torch.cat([stream(x[:, 30:60]), block(x[:, 60:], stream.state)[0]], 1)
    assert error(y, by_loops([block], x)[0][:, 30:]) < 2e-5


def test_it_keeps_its_own_weights_and_state():
    layer, u = lag.LagSSMLayer(3, basis=bases.Legendre(8)), torch.randn(1, 70, 3)
    stream, expected, given = lag.Stream(layer), layer(u)[0], u.clone()
    for tensor in (layer.A, layer.C, stream.state):
        tensor.fill_(torch.nan)
    del layer
    assert error(stream(u), expected) < 2e-5
    assert torch.equal(u, given)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("size", [8, 12])
def test_a_bad_sample_spoils_only_its_own_future(size, bad):
    layer, u = lag.LagSSMLayer(5, basis=bases.Legendre(size)), torch.randn(8, 120, 5)
    clean = lag.Stream(layer, 8)(u)
    u[2, 50, 4] = bad
    y = lag.Stream(layer, 8)(u)
    assert not y[2, 50, 4].isfinite()
    y[2, 50:, 4] = clean[2, 50:, 4]
    assert torch.equal(y, clean)


def test_inputs_may_have_any_strides_or_a_half_type():
    layer, u = lag.LagSSMLayer(6, basis=bases.Legendre(8)), torch.randn(6, 80, 2).permute(2, 1, 0)
    assert error(lag.Stream(layer, 2)(u), layer(u)[0]) < 2e-5
    layer, u = layer.bfloat16(), u.bfloat16()
    stream = lag.Stream(layer, 2)
    y, (expected, state, _) = stream(u), loop(u, layer.A, layer.B, layer.C, layer.D)
    assert (y.dtype, stream.state.dtype) == (torch.bfloat16, torch.float32)
    assert error(y, expected) < 2**-8
    assert error(stream.state, state) < 2e-5


def test_it_copies_what_a_call_would_use():
    blocks = nn.ModuleList([*make_blocks(4, 2), *make_blocks(4, 1, learn_dt=True)])
    prune.l1_unstructured(blocks[0].layer, "C", 0.5)
    blocks[0].layer.C_orig.mul_(2)
    parametrizations.weight_norm(blocks[0].mix)
    blocks[0].layer.dt = [0.01, 0.02]
    blocks[1].layer.A.mul_(0.9)
    blocks[1].norm = nn.LayerNorm(4, eps=0.1, elementwise_affine=False)
    blocks[1].mix = nn.Linear(4, 8, bias=False)
    blocks[2].layer.log_dt.add_(1)
    x = torch.randn(1, 90, 4)
    y = lag.Stream(blocks)(x)
    for block in blocks:
        x, _ = block(x)
    assert error(y, x) < 2e-5


@pytest.mark.parametrize("size", [4, 12])
def test_an_A_that_grows_keeps_its_digits(size):
    layer, u = lag.LagSSMLayer(2, basis=bases.Legendre(size), dt=0.1), torch.zeros(1, 60, 2)
    layer.A.mul_(3)
    u[:, 45:] = 1
    assert error(lag.Stream(layer)(u), loop(u, layer.A, layer.B, layer.C, layer.D)[0]) < 2e-5


def test_separate_streams_run_on_separate_threads():
    stream, inputs = lag.Stream(make_blocks(16)), torch.randn(4, 1, 20_000, 16)

    def run(u):
        own = copy.copy(stream)
        return torch.cat([own(piece) for piece in u.split(2000, 1)], 1)

    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(run, inputs), map(run, inputs)))
