"""Prints the peak bytes of forward + backward beyond its inputs, outputs and gradients.

Run in a process of its own, as `footprint.py BATCH CHANNELS LENGTH THREADS`. Tables are included.
"""

import ctypes
import re
import sys
from pathlib import Path

import torch

import lagssm_torch as lag


def resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def train(layer: lag.LagSSMLayer, u: torch.Tensor, seed: torch.Tensor) -> list[torch.Tensor]:
    y, state = layer(u)
    return [y, state, *torch.autograd.grad(y, [u, layer.C, layer.D], seed)]


def main() -> None:
    batch, channels, length, threads = map(int, sys.argv[1:])
    torch.set_num_threads(threads)
    small = torch.randn(8, 2000, 2, requires_grad=True)
    train(lag.LagSSMLayer(2), small, small)  # pages in the code, and starts the threads

    layer = lag.LagSSMLayer(channels)
    u = torch.randn(batch, channels, length).transpose(1, 2).requires_grad_()
    seed = torch.randn_like(u)
    ctypes.CDLL(None).malloc_trim(0)  # or freed memory would be reused unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak
    before = resident("VmRSS")
    results = train(layer, u, seed)
    print(resident("VmHWM") - before - sum(tensor.nbytes for tensor in results))


if __name__ == "__main__":
    main()
