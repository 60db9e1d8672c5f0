"""Operators that need no layer."""

import torch
from torch import Tensor

from ._nn.inputs import Lengths, as_lengths, check_tensor
from ._nn.tracing import is_exporting_standalone


def convolve(u: Tensor, kernel: Tensor, lengths: Lengths = None) -> Tensor:
    """The causal convolution y[b, t, h] = sum over j <= t of kernel[h, j] u[b, t - j, h].

    Args:
        u: (batch, length, channels) or (length, channels).
        kernel: (channels, taps), with any number of taps. All channels share one of (1, taps) or
            (taps,).
        lengths: (batch,). Each row ends there.

    Returns:
        y, shaped like `u` and zero past each row's end. It has gradients for `u` and `kernel`.
    """
    check_tensor("u", u)
    check_tensor("kernel", kernel)
    ops = torch.ops.lagssm
    op = ops._convolve_directly if is_exporting_standalone() else ops.convolve
    lengths = as_lengths(lengths, u)
    if u.ndim == 2:
        return op.default(u.unsqueeze(0), kernel).squeeze(0)
    return op.default(u, kernel, lengths)
