"""`lag.export`, and the runtime that loads its file, through its shared library."""

import ctypes
import io
import struct
import zlib

import numpy as np
import pytest
import torch
from oracle import ROOT, adapt_at_random, error, loop, model_loop, run

import lagssm_torch as lag
from lagssm_torch import bases, warps

LIBRARY = ROOT / "build/dev/runtime/liblagssm_runtime.so"
DAMAGED, TOO_LARGE, UNSUPPORTED_RATE = 4, 6, 7


class Error(ctypes.Structure):
    _fields_ = [("status", ctypes.c_int), ("message", ctypes.c_char * 512)]


class RefusalError(Exception):
    pass


def through_runtime(file, x, rate=0.0):
    """(length, inputs) to (length, outputs), from a state of zeros."""
    runtime, why, pointer, size = ctypes.CDLL(LIBRARY), Error(), ctypes.c_void_p, ctypes.c_size_t
    runtime.lagssm_model_load.restype = runtime.lagssm_stream_create.restype = pointer
    model = pointer(
        runtime.lagssm_model_load(file, size(len(file)), ctypes.c_double(rate), ctypes.byref(why))
    )
    if not model:
        raise RefusalError(f"{why.status}: {why.message.decode()}")
    stream = pointer(runtime.lagssm_stream_create(model, None, size(0), None))
    y = torch.empty(len(x), runtime.lagssm_model_outputs(model))
    assert x.shape[1] == runtime.lagssm_model_inputs(model)
    assert (
        runtime.lagssm_stream_process(
            stream, pointer(x.data_ptr()), pointer(y.data_ptr()), size(len(x))
        )
        == 0
    )
    runtime.lagssm_stream_destroy(stream)
    runtime.lagssm_model_destroy(model)
    return y


def exported(model, *rates):
    lag.export(model, file := io.BytesIO(), *(rates or [44100]))
    return file.getvalue()


def small(kind="tanh", size=3, **options):
    options = {"basis": bases.Legendre(size), "dt": [1e-3, 0.05, 1]} | options
    return lag.LagSSMModel(2, 3, 6, 2, kind=kind, **options)


def assert_as_resampled(model, file, rate, own=44100):
    x = torch.randn(150, 2)
    expected = model_loop(lag.resampled(model, rate / own), x[None])[0][0]
    assert error(through_runtime(file, x, rate), expected) < 2e-5


@pytest.mark.parametrize("learn_dt", [False, True])
@pytest.mark.parametrize("hold", ["zoh", "foh", "dirac"])
@pytest.mark.parametrize(
    ("kind", "basis"),
    [
        ("tanh", bases.Legendre(2)),
        ("gated", bases.Legendre(64)),
        ("tanh", bases.Laguerre(12)),
        ("gated", bases.MultiResolution([2.0, 0.5], [3, 4])),
    ],
    ids=str,
)
def test_exact_memories_run_at_any_rate(kind, basis, hold, learn_dt):
    model = small(kind, basis=basis, hold=hold, learn_dt=learn_dt)
    file = exported(model)
    for rate in (44100, 48000, 12345.6):
        assert_as_resampled(model, file, rate)


@pytest.mark.parametrize("learn_dt", [False, True])
@pytest.mark.parametrize(("kind", "size"), [("tanh", 1), ("gated", 4), ("tanh", 8)])
def test_adaptive_models_run_at_any_rate(kind, size, learn_dt):
    model, x = (
        adapt_at_random(small(kind, size, adaptive=True, learn_dt=learn_dt)),
        torch.randn(150, 2),
    )
    file = exported(model)
    for rate in (44100, 12345.6):
        expected = lag.resampled(model, rate / 44100).double()(x.double())[0]
        assert error(through_runtime(file, x, rate), expected) < (2e-5 if size <= 4 else 1e-4)


class Ramp(lag.Warp):
    def position(self, ages):
        return (1 - ages).clamp(min=0) ** 2

    def measure(self, ages):
        return 2 * (1 - ages).clamp(min=0)


@pytest.mark.parametrize("hold", ["zoh", "foh", "dirac"])
@pytest.mark.parametrize(
    ("warp", "size"), [(warps.Window(), 16), (warps.PowerLaw(), 4), (Ramp(), 3)]
)
def test_other_memories_run_at_the_stored_rates(warp, size, hold):
    model = small(size=size, warp=warp, hold=hold)
    file = exported(model)
    for rate in (44100, 8000, 48000, 192000):
        assert_as_resampled(model, file, rate)
    with pytest.raises(RefusalError, match=f"{UNSUPPORTED_RATE}: .* 47999 Hz.* it has 44100, 8000"):
        through_runtime(file, torch.ones(1, 2), 47999)
    assert_as_resampled(model, exported(model, 100, np.array([250.0, 100])), 250, own=100)


@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("hold", ["zoh", "foh", "dirac"])
@pytest.mark.parametrize(("warp", "size"), [(warps.Exponential(), 2), (warps.Window(), 8)])
def test_carriers_move_with_the_rate_or_fall_silent(warp, size, hold, learns):
    learning = {"learn_dt": learns, "learn_carrier": learns}
    model = small(size=size, warp=warp, hold=hold, carrier=[0, 0.2, 0.45], **learning)
    file = exported(model)
    for rate in (44100, 48000, 32000, 8000):
        assert_as_resampled(model, file, rate)


def test_it_is_the_engine_of_a_stream():
    model, x = small("gated", 20, warp=warps.Window()), torch.randn(300, 2)
    assert torch.equal(through_runtime(exported(model), x), lag.Stream(model)(x))


def test_whatever_streams_can_be_exported():
    x, model = torch.randn(90, 6), small()
    layer, stack = model.stack.blocks[0].layer, model.stack
    expected = loop(x[None], layer.A, layer.B, layer.C, layer.D)[0][0]
    assert error(through_runtime(exported(layer), x), expected) < 2e-5
    for module in (stack, list(stack.blocks), stack.double()):
        assert error(through_runtime(exported(module), x), stack(x.double())[0]) < 2e-5


def test_edited_matrices_run_at_their_own_rate_alone():
    model = small()
    model.stack.blocks[1].layer.A.mul_(0.9)
    assert_as_resampled(model, exported(model), 44100)
    with pytest.raises(RefusalError, match="cannot run at 48000 Hz"):
        through_runtime(exported(model), torch.ones(1, 2), 48000)
    with pytest.raises(ValueError, match=r"blocks\[1\] was edited"):
        exported(model, 44100, [48000])


def test_blocks_share_their_memory_in_the_file():
    stacks = [lag.LagSSMStack(4, depth, warps.Window(), bases.Legendre(32)) for depth in (1, 8)]
    assert len(exported(stacks[1])) < 1.05 * len(exported(stacks[0]))


def sealed(*fields):
    """A file, as docs/runtime.md describes it."""
    body = b"".join(
        struct.pack("<I", each) if isinstance(each, int) else each.tobytes() for each in fields
    )
    return b"\x89LAGSSM\n" + struct.pack("<IIQ", 1, zlib.crc32(body), 24 + len(body)) + body


def one_layer(channels=1, size=1, groups=1, dt=0.5, decay=-1.0, C=2.0):
    generator = np.eye(size) * decay
    memory = [1, size, groups, 1, generator, np.ones(size), np.full(groups, dt)]
    block = [0, 0, np.full((channels, size), C, "f"), np.zeros(channels, "f")]
    return sealed(np.array(100.0), 0, channels, 0, 1, *memory, 1, *block)


def test_the_format_is_as_documented():
    expected = 2 * (1 - torch.arange(1, 9)[:, None].mul(-0.25).exp())
    assert error(through_runtime(one_layer(), torch.ones(8, 1), 200), expected) < 1e-6
    layer = lag.LagSSMLayer(1, basis=bases.Legendre(1), dt=0.5).requires_grad_(False)
    layer.C.fill_(2), layer.D.zero_()
    assert exported(layer, 100) == one_layer()


@pytest.mark.parametrize(
    ("make", "status", "message"),
    [
        (lambda: one_layer(300, 300, 300), TOO_LARGE, "tables would take"),
        (lambda: one_layer(channels=5000), TOO_LARGE, "channels is 5000, expected 1 to 4096"),
        (lambda: one_layer(groups=2), DAMAGED, "timescales is 2, expected 1 to 1"),
        (lambda: one_layer(dt=-1.0), DAMAGED, "dt has -1"),
        (lambda: one_layer(C=np.nan), DAMAGED, "C has nan"),
        (lambda: one_layer(decay=50.0), DAMAGED, "overflows"),
        (
            lambda: sealed(np.array(100.0), 0, 4096, 1, 4096, 1),
            DAMAGED,
            "encoder runs past the end",
        ),
    ],
)
def test_a_file_with_a_true_checksum_is_still_checked(make, status, message):
    with pytest.raises(RefusalError, match=f"{status}: .*{message}"):
        through_runtime(make(), torch.ones(1, 1))


def with_nan():
    model = small()
    model.head.bias.data[0] = torch.nan
    return model


@pytest.mark.parametrize(
    ("make", "rates", "message"),
    [
        (small, [0], "sample_rate must be from .* got 0"),
        (small, [float("nan")], "sample_rate must be from"),
        (small, ["44100"], "sample_rate must be a number"),
        (small, [44100, 48000], "other_rates must be a list"),
        (small, [44100, [-1]], "other_rates must be from .* got -1"),
        (with_nan, [44100], "head has nan"),
        (lambda: small(bidirectional=True), [44100], "bidirectional"),
        (lambda: torch.nn.LSTM(1, 1), [44100], "which is a .*LSTM"),
    ],
)
def test_a_refused_export_leaves_the_old_file(make, rates, message, tmp_path):
    (path := tmp_path / "model.lagssm").write_text("kept")
    with pytest.raises((TypeError, ValueError), match=message):
        lag.export(make(), path, *rates)
    assert path.read_text() == "kept" and list(tmp_path.iterdir()) == [path]


def test_the_library_is_small_and_stands_alone(tmp_path):
    run("strip", "-o", tmp_path / "stripped.so", LIBRARY)
    assert (tmp_path / "stripped.so").stat().st_size < 500_000
    for built in (LIBRARY, LIBRARY.parent / "lagssm-run"):
        needed = [
            line for line in run("readelf", "-d", built).stdout.splitlines() if "NEEDED" in line
        ]
        names = {line.partition("[")[2].partition(".so")[0] for line in needed}
        assert {name for name in names if not name.startswith("ld-")} <= {
            "libc",
            "libm",
            "libstdc++",
            "libgcc_s",
        }
    symbols = run("nm", "-D", "--defined-only", LIBRARY).stdout.split()[2::3]
    assert symbols and all(name.startswith("lagssm_") for name in symbols)
