"""Counts the CUDA path's launches and memory traffic under host emulation. Nothing here is timed.

`make cuda-counts` builds the emulation and runs this on it.
"""

import argparse
import json
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import peers
import torch
from torch.profiler import ProfilerActivity, profile
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import lagssm_torch as lag

# These launch nothing. Any other ATen call counts as a launch.
FREE = {"empty", "empty_like", "empty_strided", "new_empty", "select", "as_strided", "detach"}
LAYERS = ("default", "few", "resets", "learn-dt", "carriers")


class Launch(NamedTuple):
    name: str
    traffic: float
    """In sizes of the input: each sector of global memory once if read, and once if written."""
    by_block: float
    """The same, but once for each block."""
    by_warp: float
    """A line of 128 bytes for each transaction of a warp. Uncoalesced accesses raise it."""
    requests: float
    """Loads and stores of a warp, for each 128 bytes of the input. Vectors lower it."""


def launches_of(work: Callable[[], object], input_bytes: int, by_warp: bool) -> list[Launch]:
    torch.ops.lagssm_emulation.start_counting(by_warp)
    with profile(activities=[ProfilerActivity.CPU]) as calls:
        work()
    ours = []
    for name, row in zip(*torch.ops.lagssm_emulation.stop_counting(), strict=True):
        traffic, by_block, requests, lines = (count / input_bytes for count in row)
        ours.append(
            Launch(re.sub(r".*::", "", name), traffic, by_block, 128 * lines, 128 * requests)
        )
    others = [event.name for event in calls.events() or [] if event.name.startswith("aten::")]
    return ours + [Launch(name, *4 * [torch.nan]) for name in others if name[6:] not in FREE]


def layer_for(name: str, channels: int) -> lag.LagSSMLayer:
    """All but the default have four states."""
    if name == "default":
        return lag.LagSSMLayer(channels)
    if name == "carriers":
        bands = lag.bands.linear(channels, basis=lag.bases.Legendre(2))
        return lag.LagSSMLayer(channels, **bands, learn_dt=True, learn_carrier=True)
    return lag.LagSSMLayer(channels, basis=lag.bases.Legendre(4), learn_dt=name == "learn-dt")


def counts(flags: argparse.Namespace) -> dict[str, list[Launch]]:
    (batch, channels, length), name, return_state = flags.shape, flags.layer, not flags.no_state
    torch.ops.lagssm_emulation.act_as_gpu(flags.multiprocessors)
    layer, outputs = layer_for(name, channels), []
    u, seed = torch.randn(2, batch, length, channels)
    if flags.time_inner:
        u, seed = (each.mT.contiguous().mT for each in (u, seed))
    resets = torch.rand(batch, length) < 0.01 if name == "resets" else None
    layer(u[:1, :2])  # checks the kernels, and builds the tables
    leaves = [u.requires_grad_(), *layer.parameters()]
    passes: dict[str, Callable[[], object]] = {
        "forward": lambda: outputs.append(layer(u, resets=resets, return_state=return_state)[0]),
        "backward": lambda: torch.autograd.grad(outputs, leaves, [seed]),
    }
    return {name: launches_of(work, u.nbytes, flags.by_warp) for name, work in passes.items()}


class Operands(TorchDispatchMode):
    """Adds up the bytes that go into and come out of each ATen call that is not a view."""

    total = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            self.total += sum(getattr(each, "nbytes", 0) for each in tree_leaves([args, result]))
        return result


def fft_traffic(batch: int, channels: int, length: int) -> str:
    fft = peers.ReadyFFT(torch.ones(channels, length)).to("meta")
    u = torch.empty(batch, length, channels, device="meta", requires_grad=True)
    forward, backward = Operands(), Operands()
    with forward:
        y = fft(u)
    with backward:
        torch.autograd.grad(y, [u, fft.spectrum], u)
    sizes = forward.total / u.nbytes, backward.total / u.nbytes
    return "FFT: {:.1f} inputs forward, {:.1f} backward".format(*sizes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shape", nargs=3, type=int, help="batch, channels and length")
    parser.add_argument("--layer", choices=LAYERS, default="default")
    parser.add_argument("--no-state", action="store_true", help="call with return_state=False")
    parser.add_argument("--time-inner", action="store_true", help="as after a Conv1d")
    parser.add_argument("--by-warp", action="store_true", help="also count transactions, slowly")
    parser.add_argument("--multiprocessors", type=int, default=132, help="an H100 has 132")
    parser.add_argument("--json", action="store_true")
    flags = parser.parse_args()
    batch, channels, length = flags.shape
    passes = counts(flags)
    if flags.json:
        print(json.dumps(passes))
        return
    for name, launches in passes.items():
        sums = (sum(column) for column in list(zip(*launches, strict=True))[1:])
        for each in [*launches, Launch(f"{name}: {len(launches)} launches", *sums)]:
            warps = f", {each.by_warp:6.2f} by warp, {each.requests:5.2f} requests" * flags.by_warp
            print(
                f"{each.name:28} {each.traffic:6.2f} inputs, {each.by_block:6.2f} by block{warps}"
            )
    print(fft_traffic(batch, channels, length))


if __name__ == "__main__":
    main()
