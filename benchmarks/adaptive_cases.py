"""A step for each sample and channel, and whole models beside their streams."""

from collections.abc import Iterator

import peers
import torch
from measure import (
    OURS,
    PASSES,
    Result,
    Settings,
    inference,
    require_close,
    signal,
    timed,
    training,
)

import lagssm_torch as lag

SHAPE = (8, 32, 1024)


def adaptive(settings: Settings) -> Iterator[Result]:
    """Both sides learn dt. In training, the steps get a gradient too."""
    for shape, sizes in ((SHAPE, (1, 2, 4, 8)), ((1, 1, 2**18), (4,))):
        u = signal(shape, settings.device)
        steps = torch.randn_like(u).exp().requires_grad_()
        for size in sizes:
            basis = lag.bases.Legendre(size)
            layer = lag.LagSSMLayer(shape[1], basis=basis, learn_dt=True, device=u.device)
            for kind, work in PASSES.items():
                methods = {OURS: work(layer, u, steps=steps), "no steps": work(layer, u)}
                yield timed(f"adaptive steps, N={size}, {kind}", shape, methods, settings)


def gates(settings: Settings) -> Iterator[Result]:
    """One state is the gate of minGRU. Each peer gets its signals in its own best layout."""
    layer = lag.LagSSMLayer(SHAPE[1], basis=lag.bases.Legendre(1), dt=1, device=settings.device)
    u = signal(SHAPE, settings.device)
    steps = torch.rand_like(u).requires_grad_()
    methods = {OURS: training(layer, u, steps=steps)}
    for name, scan in (("torchlpc", peers.scan_by_torchlpc), ("mambapy", peers.scan_by_mambapy)):
        peer = peers.GatedScan(layer.C[:, 0], layer.D, scan)
        x, own = (each.mT.contiguous().mT if name == "torchlpc" else each for each in (u, steps))
        require_close(layer(u, steps=steps)[0], peer(x, own))
        methods[name] = training(peer, x, steps=own.detach().requires_grad_())
    yield timed("a gate, N=1, forward + backward", SHAPE, methods, settings)


def models(settings: Settings) -> Iterator[Result]:
    """Models of tanh blocks with one input and one output. `Stream` runs forward alone."""
    shape = (2, 1, 6096)
    x = signal(shape, settings.device)
    for channels, depth, adapts in ((16, 4, False), (24, 6, False), (24, 6, True)):
        basis = lag.bases.Legendre(2)
        model = lag.LagSSMModel(
            1, 1, channels, depth, basis=basis, kind="tanh", adaptive=adapts
        ).to(x.device)
        for kind, work in PASSES.items():
            methods = {OURS: work(model, x), "Stream": inference(lag.Stream(model, 2), x.cpu())}
            name = f"{depth} {'adaptive ' * adapts}tanh blocks of {channels}, {kind}"
            yield timed(name, shape, methods, settings)


CASES = [adaptive, gates, models]
