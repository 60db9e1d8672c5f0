"""What is measured. Each case checks that equivalent methods agree, then times them together."""

import ctypes
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import peers
import torch
from timing import Work, copy_work, medians, peak_work
from torch import Tensor, nn
from transformed import transformed

import lagssm_torch as lag

Shape = tuple[int, int, int]
SHAPES: list[Shape] = [(32, 128, 1024), (8, 128, 4096), (4, 64, 16384)]  # batch, channels, length
OURS = "lagssm"


@dataclass(frozen=True)
class Settings:
    device: str
    rounds: int
    bilinear: Path


@dataclass(frozen=True)
class Result:
    work: str
    shape: str
    nanoseconds: dict[str, float]
    """Per sample, by method."""
    note: str = ""


def signal(shape: Shape, device: str, time_inner: bool = True) -> Tensor:
    u = torch.randn(shape, device=device).transpose(1, 2)
    return u if time_inner else u.contiguous()


def inference(function: Callable[..., object], *arguments: object) -> Work:
    return torch.no_grad()(lambda: function(*arguments))


def training(module: nn.Module, u: Tensor) -> Work:
    """Forward, then the gradients of the input and every parameter."""
    u, seed = u.detach().requires_grad_(), torch.randn_like(u)
    leaves = [u, *module.parameters()]

    def work() -> object:
        y = module(u)
        return torch.autograd.grad(
            y[0] if isinstance(y, tuple) else y, leaves, seed, allow_unused=True
        )

    return work


def require_close(ours: Tensor, theirs: Tensor, tolerance: float = 1e-4) -> None:
    error = ((ours - theirs).norm() / theirs.norm()).item()
    if not error < tolerance:
        raise RuntimeError(f"methods that should agree differ by {error:.1e}, over {tolerance}")


@torch.no_grad()
def fft_twin(layer: lag.LagSSMLayer, u: Tensor) -> peers.ReadyFFT:
    """Its kernel comes from stepping A in float64, not from our kernels."""
    response, C, taps = layer.B.unsqueeze(2), layer.C.double().unflatten(0, (len(layer.B), -1)), []
    for _ in range(u.shape[1]):
        taps.append((C @ response).flatten())
        response = layer.A @ response
    taps[0] += layer.D
    twin = peers.ReadyFFT(torch.stack(taps, 1).float())
    require_close(layer(u)[0], twin(u))
    return twin


def timed(work: str, shape: Shape, methods: dict[str, Work], settings: Settings) -> Result:
    samples = shape[0] * shape[1] * shape[2]
    seconds = medians(methods, settings.rounds)
    return Result(
        work, "x".join(map(str, shape)), {name: 1e9 * s / samples for name, s in seconds.items()}
    )


def with_share(result: Result, limit: str, amount: int, per_sample: float, samples: int) -> Result:
    """Turns the timing of a machine limit, which did `amount`, into our share of it."""
    times = dict(result.nanoseconds)
    rate = amount / (times.pop(limit) * samples)
    note = f"{per_sample / times[OURS] / rate:.0%} of {limit} ({rate:.1f} G/s)"
    return Result(result.work, result.shape, times, ", ".join(filter(None, [result.note, note])))


def headline(settings: Settings) -> Iterator[Result]:
    for shape in SHAPES:
        layer, u = lag.LagSSMLayer(shape[1], device=settings.device), signal(shape, settings.device)
        fft = fft_twin(layer, u)
        methods = {OURS: inference(layer, u), "FFT": inference(fft, u)}
        if settings.device == "cpu":
            methods["multiply-add peak"], count = peak_work()
            # Q/2 + 2N + N^2/2Q at Q = N = 64: zeros that a vector cannot skip are not counted.
            yield with_share(
                timed("forward", shape, methods, settings),
                "multiply-add peak",
                count,
                192,
                u.numel(),
            )
        else:
            yield timed("forward", shape, methods, settings)
        for name, x in (("time", u), ("channel", u.contiguous())):
            methods = {OURS: training(layer, x), "FFT": training(fft, x)}
            yield timed(f"forward + backward, {name}-contiguous", shape, methods, settings)


def layers(settings: Settings) -> Iterator[Result]:
    for shape in SHAPES:
        channels, u = shape[1], signal(shape, settings.device)
        s4d, factored = peers.S4D(channels).to(u.device), peers.FactoredS4D(channels).to(u.device)
        factored.load_state_dict(s4d.state_dict())
        require_close(factored(u), s4d(u), 1e-3)
        methods = {OURS: training(lag.LagSSMLayer(channels, device=u.device), u)}
        methods |= {"S4D": training(s4d, u), "S4D factored": training(factored, u)}
        others = {
            "S5": peers.s5(channels, 64),
            "Mamba": peers.mamba(channels),
            "LSTM": peers.LSTM(channels),
        }
        methods |= {
            name: training(peer.to(u.device), u.contiguous()) for name, peer in others.items()
        }
        yield timed("forward + backward, other layers", shape, methods, settings)


def corners(settings: Settings) -> Iterator[Result]:
    short = [(batch, 128, length) for batch in (1, 4, 32) for length in (64, 128, 256, 512)]
    cases = [("short", shape, lag.LagSSMLayer(128)) for shape in short]
    for shape in SHAPES:
        cases += [
            (f"N={n}", shape, lag.LagSSMLayer(shape[1], basis=lag.bases.Legendre(n)))
            for n in (16, 128, 256)
        ]
        cases.append(("dense A", shape, lag.LagSSMLayer(shape[1], lag.warps.Window())))
    for name, shape, layer in cases:
        u = signal(shape, settings.device)
        fft = fft_twin(layer.to(u.device), u)
        yield timed(
            f"{name}, forward",
            shape,
            {OURS: inference(layer, u), "FFT": inference(fft, u)},
            settings,
        )
        yield timed(
            f"{name}, forward + backward",
            shape,
            {OURS: training(layer, u), "FFT": training(fft, u)},
            settings,
        )


def signals(settings: Settings) -> Iterator[Result]:
    one, many = (lag.LagSSMLayer(channels, device=settings.device) for channels in (1, 128))
    long, noise = signal((1, 1, 2**22), settings.device), signal(SHAPES[1], settings.device)
    methods = {OURS: inference(one, long), "batched": inference(many, noise)}
    yield timed("one long signal, forward", (1, 1, 2**22), methods, settings)
    impulse = torch.zeros_like(noise)
    impulse[:, 0] = 1
    methods = {OURS: inference(many, impulse), "noise": inference(many, noise)}
    yield timed("impulse and silence, forward", SHAPES[1], methods, settings)


def bilinear(settings: Settings, layer: lag.LagSSMLayer, u: Tensor) -> Tensor:
    batch, length, channels = u.shape
    dt = layer.dt.float().repeat_interleave(channels // len(layer.dt)).repeat(batch)
    inputs, states = u.transpose(1, 2).contiguous(), torch.zeros(batch, channels, layer.state_size)
    sizes = [ctypes.c_int64(n) for n in (batch * channels, length, layer.state_size)]
    pointers = [ctypes.c_void_p(tensor.data_ptr()) for tensor in (inputs, dt, states)]
    ctypes.CDLL(str(settings.bilinear)).bilinear_encode(*sizes, *pointers)
    return states


def bilinear_on_all_threads(settings: Settings, layer: lag.LagSSMLayer, u: Tensor) -> Tensor:
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return torch.cat(
            list(pool.map(partial(bilinear, settings, layer), u.chunk(torch.get_num_threads())))
        )


def memories(settings: Settings) -> Iterator[Result]:
    for shape in SHAPES:
        layer, u = lag.LagSSMLayer(shape[1], device=settings.device), signal(shape, settings.device)
        A, B = layer.A.float(), layer.B.float()
        require_close(layer.encode(u), peers.matmul_loop(u, A, B, False))
        methods = {OURS: inference(layer.encode, u), "our forward": inference(layer, u)}
        methods["matmul loop"] = inference(peers.matmul_loop, u, A, B, False)
        if settings.device == "cpu":
            fine = lag.LagSSMLayer(shape[1], dt=1e-5)  # where the bilinear rule is accurate
            require_close(fine.encode(u[:1]), bilinear(settings, fine, u[:1]), 1e-2)
            methods["bilinear"] = inference(bilinear_on_all_threads, settings, layer, u)
        yield timed("encode", shape, methods, settings)

        require_close(layer.states(u[:1]), peers.matmul_loop(u[:1], A, B, True).flatten(2, 3))
        methods = {
            OURS: inference(layer.states, u),
            "matmul loop": inference(peers.matmul_loop, u, A, B, True),
        }
        if settings.device != "cpu":
            yield timed("states", shape, methods, settings)
            continue
        (methods["copy bandwidth"], written), (methods["multiply-add peak"], count) = (
            copy_work(),
            peak_work(),
        )
        result = with_share(
            timed("states", shape, methods, settings), "copy bandwidth", written, 4 * 64, u.numel()
        )
        yield with_share(result, "multiply-add peak", count, 64 * 65 / 2, u.numel())


def step(settings: Settings) -> Iterator[Result]:
    layer, s4d = lag.LagSSMLayer(128, device=settings.device), peers.S4D(128).to(settings.device)
    stepper, u = peers.S4DStep(s4d), torch.randn(1, 128, device=settings.device)
    modes = u.new_zeros(1, 128, 32, dtype=torch.complex64)
    first, modes = stepper(u, modes)
    require_close(torch.stack([first, stepper(u, modes)[0]], 1), s4d(torch.stack([u, u], 1)))
    layer.requires_grad_(False)
    methods: dict[str, Work] = {
        OURS: partial(layer.step, u, layer.step(u)[1]),
        "S4D": partial(stepper, u, modes),
    }
    yield timed("step", (1, 128, 1), methods, settings)


def varying(settings: Settings) -> Iterator[Result]:
    device, shape = settings.device, SHAPES[0]
    u, fixed = signal(shape, device), lag.LagSSMLayer(128, device=device)
    methods = {
        OURS: training(lag.LagSSMLayer(128, learn_dt=True, device=device), u),
        "fixed dt": training(fixed, u),
    }
    yield timed("learned dt, forward + backward", shape, methods, settings)
    blocks = [lag.LagSSMBlock(128, learn_dt=flag, device=device) for flag in (True, False)]
    methods = {
        OURS: training(blocks[0], u.contiguous()),
        "fixed dt": training(blocks[1], u.contiguous()),
    }
    yield timed("learned dt, a whole block", shape, methods, settings)

    shape = (4, 128, 128)
    layer, u = fixed.double(), signal(shape, device).double()
    steps = 2 * torch.rand(4, 128, device=device)
    loop = (
        peers.exponential_loop,
        u,
        layer.memory.generator()[0].to(device),
        steps[..., None] * layer.dt,
        layer.C,
        layer.D,
    )
    require_close(layer(u, steps=steps)[0], loop[0](*loop[1:]), 1e-9)
    methods = {OURS: inference(partial(layer, steps=steps), u), "expm loop": inference(*loop)}
    yield timed("irregular steps, float64, forward", shape, methods, settings)
    scaled = lag.TimeVaryingLayer(128, device=device, dtype=torch.float64)
    yield timed("scaled LegS, float64, forward", shape, {OURS: inference(scaled, u)}, settings)


def transforms(settings: Settings) -> Iterator[Result]:
    """The portable form, beside the kernels' forward + backward."""
    shape = (8, 32, 512)
    layer = lag.LagSSMLayer(shape[1], device=settings.device)
    u = signal(shape, settings.device, time_inner=False)
    plain = training(layer, u)
    for name, work in transformed(layer, u).items():
        yield timed(name, shape, {OURS: work, "forward + backward": plain}, settings)


def threads(settings: Settings) -> Iterator[Result]:
    """Interleaves one thread with the current number."""
    count = torch.get_num_threads()

    def alone(work: Work) -> None:
        torch.set_num_threads(1)
        work()
        torch.set_num_threads(count)

    for shape in SHAPES if count > 1 and settings.device == "cpu" else []:
        layer, u = lag.LagSSMLayer(shape[1]), signal(shape, "cpu")
        for name, work in (
            ("forward", inference(layer, u)),
            ("forward + backward", training(layer, u)),
        ):
            yield timed(
                f"threads, {name}",
                shape,
                {OURS: work, "one thread": partial(alone, work)},
                settings,
            )


def footprint(settings: Settings) -> Iterator[Result]:
    for shape in [*SHAPES, (1, 1, 10**6), (1, 1, 10**7)] if settings.device == "cpu" else []:
        script = Path(__file__).with_name("footprint.py")
        command = [sys.executable, str(script), *map(str, (*shape, torch.get_num_threads()))]
        extra = int(subprocess.run(command, check=True, capture_output=True, text=True).stdout)
        u = signal(shape, "cpu")
        result = timed(
            "memory, forward + backward",
            shape,
            {OURS: training(lag.LagSSMLayer(shape[1]), u)},
            settings,
        )
        note = f"{extra / 2**20:.1f} MB extra, {extra / u.nbytes:.0%} of the input"
        yield Result(result.work, result.shape, result.nanoseconds, note)


CASES = {
    case.__name__: case
    for case in (
        headline,
        layers,
        corners,
        signals,
        memories,
        step,
        varying,
        transforms,
        threads,
        footprint,
    )
}
