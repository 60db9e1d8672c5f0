"""Prints the peak bytes of forward + backward beyond its inputs, outputs and gradients.

Run in a process of its own, as `footprint.py BATCH CHANNELS LENGTH THREADS RETURN_STATE`. Tables
are included.
"""

import ctypes
import re
import sys
from pathlib import Path

import torch

import lagssm_torch as lag


def resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def train(
    layer: lag.LagSSMLayer, u: torch.Tensor, seed: torch.Tensor, return_state: bool
) -> list[torch.Tensor]:
    y, state = layer(u, return_state=return_state)
    return [y, *[state] * return_state, *torch.autograd.grad(y, [u, layer.C, layer.D], seed)]


def main() -> None:
    batch, channels, length, threads, return_state = map(int, sys.argv[1:])
    torch.set_num_threads(threads)
    for width in (2, 16):  # pages in the code of both algorithms, and starts the threads
        small = torch.randn(4, 2000, width, requires_grad=True)
        train(lag.LagSSMLayer(width, dt=0.01), small, small, True)

    layer = lag.LagSSMLayer(channels)
    u = torch.randn(batch, length, channels, requires_grad=True)
    seed = torch.randn_like(u)
    ctypes.CDLL(None).malloc_trim(0)  # or freed memory would be reused unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak
    before = resident("VmRSS")
    results = train(layer, u, seed, bool(return_state))
    print(resident("VmHWM") - before - sum(tensor.nbytes for tensor in results))


if __name__ == "__main__":
    main()
