"""The default call and its neighbours: few states, states in and out, and learned timescales."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import peers
import torch
from measure import OURS, PASSES, Result, Settings, fft_twin, inference, signal, timed, training

import lagssm_torch as lag

SHAPE = (8, 32, 1024)


def few_states(settings: Settings) -> Iterator[Result]:
    u = signal(SHAPE, settings.device)
    for size in (2, 4, 8):
        options: dict[str, Any] = {"basis": lag.bases.Legendre(size), "device": u.device}
        layer = lag.LagSSMLayer(SHAPE[1], **options)
        learner = lag.LagSSMLayer(SHAPE[1], learn_dt=True, **options)
        window = lag.LagSSMLayer(SHAPE[1], lag.warps.Window(), **options)
        for kind, work in PASSES.items():
            methods = {
                OURS: work(layer, u),
                "FFT": work(fft_twin(layer, u), u),
                "learned dt": work(learner, u),
                "state in and out": work(layer, u, state=layer.encode(u)),
                "window": work(window, u),
            }
            yield timed(f"few states, N={size}, {kind}", SHAPE, methods, settings)
    layer = lag.LagSSMLayer(1, basis=lag.bases.Legendre(4), device=u.device)
    shape = (1, 1, 2**18)
    u = signal(shape, settings.device)
    for kind, work in PASSES.items():
        methods = {OURS: work(layer, u), "FFT": work(fft_twin(layer, u), u)}
        yield timed(f"few states, N=4, {kind}", shape, methods, settings)


def states(settings: Settings) -> Iterator[Result]:
    for size, shape in [(64, SHAPE), (64, (8, 32, 4096)), (256, SHAPE), (256, (8, 32, 4096))]:
        u = signal(shape, settings.device)
        layer = lag.LagSSMLayer(shape[1], basis=lag.bases.Legendre(size), device=u.device)
        methods = {
            OURS: inference(layer, u, return_state=False),
            "FFT": inference(fft_twin(layer, u), u),
            "returning the state": inference(layer, u),
            "state in and out": inference(layer, u, layer.encode(u)),
            "encode": inference(layer.encode, u),
        }
        yield timed(f"states in and out, N={size}, forward", shape, methods, settings)


def learned(settings: Settings) -> Iterator[Result]:
    """The default call with a new dt in each step, beside the same layer with a fixed dt."""
    cases: list[tuple[str, int, dict[str, Any]]] = [
        ("zoh", 32, {}),
        ("foh", 32, {"hold": "foh"}),
        ("dirac", 32, {"hold": "dirac"}),
        ("Laguerre", 32, {"basis": lag.bases.Laguerre(64)}),
        ("Laguerre, foh", 32, {"basis": lag.bases.Laguerre(64), "hold": "foh"}),
        ("window of 4", 32, {"warp": lag.warps.Window(), "basis": lag.bases.Legendre(4)}),
        ("window of 16", 32, {"warp": lag.warps.Window(), "basis": lag.bases.Legendre(16)}),
        ("window of 64", 32, {"warp": lag.warps.Window()}),
        ("power law of 16", 32, {"warp": lag.warps.PowerLaw(), "basis": lag.bases.Legendre(16)}),
        ("zoh", 3, {}),
        ("zoh, state in", 32, {}),
        ("foh, state in", 32, {"hold": "foh"}),
    ]
    for name, channels, options in cases:
        shape = (SHAPE[0], channels, SHAPE[2])
        u = signal(shape, settings.device)
        learner, fixed = (
            lag.LagSSMLayer(channels, learn_dt=flag, device=u.device, **options)
            for flag in (True, False)
        )
        state = fixed.encode(u) if "state in" in name else None
        methods = {
            OURS: training(learner, u, state=state),
            "fixed dt": training(fixed, u, state=state),
            "outputs alone": training(learner, u, state=state, return_state=False),
            "fixed dt, outputs alone": training(fixed, u, state=state, return_state=False),
        }
        yield timed(f"learned dt, {name}, forward + backward", shape, methods, settings)


def carriers(settings: Settings) -> Iterator[Result]:
    """Four states on a carrier for each channel. All but one learn dt and their frequencies."""
    for shape in (SHAPE, (32, 128, 1024), (8, 32, 4096)):
        u, channels = signal(shape, settings.device), shape[1]
        both: dict[str, Any] = {"learn_dt": True, "learn_carrier": True}
        window = lag.bands.mel(channels, 8000, warp=lag.warps.Window())
        layers = {
            OURS: lag.LagSSMLayer(channels, **lag.bands.mel(channels, 8000), **both),
            "S4D, 64 states": peers.FactoredS4D(channels, 64),
            "S4D, 8 states": peers.FactoredS4D(channels, 8),
            "S4D, 64 states, on convolve": peers.FactoredS4D(channels, convolution=lag.convolve),
            "a window": lag.LagSSMLayer(channels, **window, **both),
            "fixed": lag.LagSSMLayer(channels, **lag.bands.mel(channels, 8000)),
        }
        methods = {name: training(layer.to(u.device), u) for name, layer in layers.items()}
        yield timed("learned carriers, forward + backward", shape, methods, settings)


def frequent_resets(settings: Settings) -> Iterator[Result]:
    u = signal(SHAPE, settings.device)
    for size in (4, 64):
        layer = lag.LagSSMLayer(SHAPE[1], basis=lag.bases.Legendre(size), device=u.device)
        methods = {OURS: training(layer, u)}
        for share in (0.1, 0.3, 1):
            resets = torch.rand(u.shape[:2], device=u.device) < share
            methods[f"resets at {share:.0%}"] = training(layer, u, resets=resets)
        yield timed(f"frequent resets, N={size}, forward + backward", SHAPE, methods, settings)


def deep(settings: Settings) -> Iterator[Result]:
    """Times are for one block."""
    shape, depths = (1, 128, 256), {OURS: 4, "a block of 24": 24}
    u, methods = signal(shape, settings.device), {}
    for name, depth in depths.items():
        stack = lag.LagSSMStack(shape[1], depth, basis=lag.bases.Legendre(256), device=u.device)
        with torch.no_grad():
            methods[name] = inference(stack, u, stack(u)[1])
    result = timed("a block of a stack of 4, N=256, state in and out", shape, methods, settings)
    each = {name: time / depths[name] for name, time in result.nanoseconds.items()}
    yield replace(result, nanoseconds=each)


CASES = [few_states, states, learned, carriers, frequent_resets, deep]
