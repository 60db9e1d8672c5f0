"""Formulas for torch.utils.flop_counter, which counts a multiply-add as two operations.

They count the chunked algorithm of docs/kernels.md on a dense A, in chunks of up to 64 samples,
whichever kernel runs, and `convolve` as torch counts a convolution. Padding counts, and building
the tables does not.
"""

from typing import Any

import torch
from torch.utils.flop_counter import register_flop_formula

from .call import Call

_CHUNK = 64


@register_flop_formula(torch.ops.lagssm._run)
def _forward(*arguments: Any, **_: Any) -> int:
    call: Any = Call(*arguments[: len(Call._fields)])  # with shapes in place of tensors
    batch, length, channels = call.u
    size = call.size or (call.C if call.A is None else call.B)[-1]
    size = size * (1 if call.carrier is None else 2) + (call.hold == "foh")
    reads = call.C is not None
    if call.dynamics == "kernel":
        each = length * torch.sym_min(size, length)
    elif call.dynamics == "decays" or call.request == "states":
        products = 2 if call.dynamics == "decays" else 1  # of N by N, for each sample
        each = length * (size * (products * size + 1) + reads * (size + 1))
    else:
        chunk = torch.sym_max(torch.sym_min(length, _CHUNK), 1)
        carrying = length * size + length * size * size // chunk
        each = carrying + reads * (length * size + length * (chunk + 1) // 2)
    return 2 * batch * channels * each * (2 if call.direction == "both" else 1)


@register_flop_formula(torch.ops.lagssm._run_backward)
def _backward(*arguments: Any, **_: Any) -> int:
    """Twice the forward pass, as torch counts it for a product."""
    return 2 * _forward(*arguments)
