"""The layer's outputs, beside an FFT convolution and beside other layers."""

from collections.abc import Iterator

import peers
import torch
from measure import (
    CALLS,
    OURS,
    PASSES,
    SHAPES,
    Result,
    Settings,
    Shape,
    fft_twin,
    require_close,
    signal,
    timed,
    training,
)
from torch import Tensor, nn

import lagssm_torch as lag

WITH_STATE = "returning the state"


def beside_fft(
    name: str, layer: lag.LagSSMLayer, shape: Shape, settings: Settings
) -> Iterator[Result]:
    u = signal(shape, settings.device)
    fft = fft_twin(layer.to(u.device), u)
    for kind, work in PASSES.items():
        methods = {OURS: work(layer, u, return_state=False), "FFT": work(fft, u)}
        yield timed(f"{name}, {kind}", shape, methods | {WITH_STATE: work(layer, u)}, settings)


def headline(settings: Settings) -> Iterator[Result]:
    large = [(8, 256, 16384), (64, 512, 4096)] if settings.device == "cuda" else []  # hide launches
    for shape in [(32, 128, 256), (32, 128, 512), *SHAPES, *large]:
        yield from beside_fft("LegS", lag.LagSSMLayer(shape[1]), shape, settings)
        yield from beside_fft(
            "window", lag.LagSSMLayer(shape[1], lag.warps.Window()), shape, settings
        )


def lengths(settings: Settings) -> Iterator[Result]:
    for length in (64, 256, 1024, 4096, 16384, 65536):
        shape = (2**16 // length, 64, length)
        yield from beside_fft("by length", lag.LagSSMLayer(64), shape, settings)


def sizes(settings: Settings) -> Iterator[Result]:
    cases = [(size, SHAPES[0]) for size in (2, 4, 8, 16, 32, 64, 128, 256, 512)]
    for size, shape in cases + [(256, shape) for shape in SHAPES[1:]]:
        layer = lag.LagSSMLayer(shape[1], basis=lag.bases.Legendre(size))
        yield from beside_fft(f"N={size}", layer, shape, settings)


def short(settings: Settings) -> Iterator[Result]:
    for shape in [(batch, 128, length) for batch in (1, 4) for length in (64, 128, 256, 512)]:
        yield from beside_fft("short", lag.LagSSMLayer(128), shape, settings)


def layouts(settings: Settings) -> Iterator[Result]:
    for shape in SHAPES:
        layer = lag.LagSSMLayer(shape[1], device=settings.device)
        u, by_time = (signal(shape, settings.device, time_inner) for time_inner in (False, True))
        fft = fft_twin(layer, u)
        calls = CALLS | {"state in and out": {"state": layer.encode(u)}}
        for name, options in calls.items():
            for kind, work in PASSES.items():
                methods = {OURS: work(layer, u, **options), "FFT": work(fft, u)}
                methods["time-contiguous"] = work(layer, by_time, **options)
                yield timed(f"{name}, {kind}", shape, methods, settings)


def pieces(settings: Settings) -> Iterator[Result]:
    """Resets at random samples, and a second direction, each beside the same call without."""
    for shape in [*SHAPES, (1, 128, 4096)]:
        batch, channels, length = shape
        u = signal(shape, settings.device)
        layer = lag.LagSSMLayer(channels, device=u.device)
        both_ways = lag.LagSSMLayer(channels, bidirectional=True, device=u.device)
        for name, options in (CALLS | {"state in and out": {"state": layer.encode(u)}}).items():
            for kind, work in PASSES.items():
                methods = {OURS: work(layer, u, **options)}
                for gap in (500, 30):
                    resets = torch.rand(batch, length, device=u.device) < 1 / gap
                    methods[f"a reset in {gap}"] = work(layer, u, **options, resets=resets)
                if "state" not in options:
                    methods["bidirectional"] = work(both_ways, u, **options)
                yield timed(f"pieces, {name}, {kind}", shape, methods, settings)


class Filter(nn.Module):
    def __init__(self, kernel: Tensor, convolution: peers.Convolution) -> None:
        super().__init__()
        self.kernel, self.convolution = nn.Parameter(kernel), convolution

    def forward(self, u: Tensor) -> Tensor:
        return self.convolution(u, self.kernel)


def convolve(settings: Settings) -> Iterator[Result]:
    """Kernels as long as the signal, that never die away. Both sides transform theirs."""
    few = [(1, 1, 2**14), (1, 1, 2**18), (1, 1, 2**20), (3, 1, 2**14), (1, 3, 2**14)]
    for shape in [(32, 128, 256), *SHAPES, (1, 64, 65536), (32, 1, 16384), *few]:
        u, kernel = signal(shape, settings.device), torch.randn(shape[1:], device=settings.device)
        ours, fft = Filter(kernel, lag.convolve), Filter(kernel, peers.by_fft)
        require_close(ours(u), fft(u))
        for kind, work in PASSES.items():
            yield timed(
                f"convolve, {kind}", shape, {OURS: work(ours, u), "FFT": work(fft, u)}, settings
            )


def s4d(settings: Settings) -> Iterator[Result]:
    """Like with like: neither side learns A, and either both learn dt or neither does."""
    for shape in SHAPES:
        channels, u = shape[1], signal(shape, settings.device)
        for name, learn_dt in (("fixed", False), ("learned", True)):
            layer = lag.LagSSMLayer(channels, learn_dt=learn_dt, device=u.device)
            methods = {OURS: training(layer, u, return_state=False)}
            formula = peers.S4D(channels).to(u.device)
            for label, convolution in (("S4D", peers.by_fft), ("S4D on convolve", lag.convolve)):
                peer = peers.FactoredS4D(channels, convolution=convolution).to(u.device)
                peer.load_state_dict(formula.state_dict())
                peer.fix(shape[2], dt=not learn_dt)
                require_close(peer(u), formula(u), 1e-3)
                methods[label] = training(peer, u)
            yield timed(f"{name} dt, forward + backward", shape, methods, settings)


def layers(settings: Settings) -> Iterator[Result]:
    for shape in SHAPES:
        channels, u = shape[1], signal(shape, settings.device)
        others = {
            "S4D learning A": peers.FactoredS4D(channels),
            "S4D from its formula": peers.S4D(channels),
            "S5": peers.s5(channels, 64),
            "Mamba": peers.mamba(channels),
            "LSTM": peers.LSTM(channels),
        }
        layer = lag.LagSSMLayer(channels, learn_dt=True, device=u.device)
        methods = {OURS: training(layer, u, return_state=False)}
        methods |= {name: training(peer.to(u.device), u) for name, peer in others.items()}
        yield timed("other layers, learned dt, forward + backward", shape, methods, settings)


CASES = [headline, lengths, sizes, short, layouts, pieces, convolve, s4d, layers]
