"""Answers that share no code with the library."""

import math
import os
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.signal
import torch

ROOT = Path(__file__).resolve().parents[2]


def by_scipy(u, kernel, seed, lengths=None):
    """y, and the gradients of sum(seed * y) for u and for the kernel."""
    u, kernel, seed = (x.detach().cpu().double() for x in (u, kernel, seed))
    length, taps = u.shape[1], kernel.shape[1]
    within = torch.arange(length) < (length if lengths is None else lengths.cpu()[:, None])
    within = within[..., None]
    u, seed, kernel = u.where(within, 0), seed.where(within, 0), kernel.T[None]

    def full(a, b):
        return torch.from_numpy(scipy.signal.fftconvolve(a.numpy(), b.numpy(), axes=1))

    y = full(u, kernel)[:, :length].where(within, 0)
    grad_u = full(seed.flip(1), kernel)[:, :length].flip(1).where(within, 0)
    by_lag = full(seed, u.flip(1))[:, length - 1 :].sum(0).T
    return y, grad_u, torch.nn.functional.pad(by_lag, (0, taps - length))


def hippo(size):
    """HiPPO-LegS's generator and input vector, from its published formula."""
    r = np.sqrt(2 * np.arange(size) + 1)
    return -np.tril(np.outer(r, r), -1) - np.diag(np.arange(size) + 1.0), r


def legs_system(size, dts):
    G, b = hippo(size)
    A = np.stack([scipy.linalg.expm(dt * G) for dt in dts])
    B = np.stack([np.linalg.solve(G, (a - np.eye(size)) @ b) for a in A])
    return torch.from_numpy(np.tril(A)), torch.from_numpy(B)


def dense_system(size, groups):
    rotation = torch.linalg.qr(torch.randn(groups, size, size, dtype=torch.float64))[0]
    return 0.98 * rotation, torch.randn(groups, size, dtype=torch.float64) / size**0.5


def loop(u, A, B, C=None, D=None, state=None, lengths=None):
    """The recurrence in float64, differentiable. Returns y, the last state and all states.

    A and B may instead be functions of (row, time).
    """
    batch, length, channels = u.shape
    u = u.cpu().double()
    at = (lambda _row, _time: (A, B)) if B is not None else A
    groups, size = at(0, 0)[1].shape
    bounds = [-(-g * channels // groups) for g in range(groups + 1)]
    rows, last = [], []
    for row in range(batch):
        c = u.new_zeros(channels, size) if state is None else state[row].cpu().double()
        history = []
        for time, sample in enumerate(u[row, : length if lengths is None else int(lengths[row])]):
            a, b = (matrix.cpu().double() for matrix in at(row, time))
            c = torch.cat(
                [
                    c[first:end] @ a[g].T + sample[first:end, None] * b[g]
                    for g, (first, end) in enumerate(pairwise(bounds))
                ]
            )
            history.append(c)
        last.append(c)
        rows.append(torch.stack(history + [torch.zeros_like(c)] * (length - len(history))))
    states = torch.stack(rows)
    y = None
    if C is not None:
        y = (states * C.cpu().double()).sum(-1)
        if lengths is not None:
            u = u.where((torch.arange(length) < lengths.cpu()[:, None])[..., None], 0)
        y = y if D is None else y + D.cpu().double() * u
    return y, torch.stack(last), states


def model_loop(model, x):
    """A LagSSMModel's formula in float64, differentiable. Returns y and each block's last state."""
    functional = torch.nn.functional

    def weights(module):
        return module.weight.cpu().double(), module.bias.cpu().double()

    x, states = functional.linear(x.cpu().double(), *weights(model.encoder)), []
    for block in model.stack.blocks:
        layer, is_gated = block.layer, block.kind == "gated"
        u = functional.layer_norm(x, x.shape[2:], *weights(block.norm)) if is_gated else x
        y, state, _ = loop(u, layer.A, layer.B, layer.C, layer.D)
        mixed = functional.linear(functional.gelu(y) if is_gated else y.tanh(), *weights(block.mix))
        x = x + (functional.glu(mixed) if is_gated else mixed)
        states.append(state)
    return functional.linear(x, *weights(model.head)), states


def piece_by_piece(alone, u, resets, state=None, lengths=None, backwards=False):
    """Joins what `alone(row, times, state)` gives for each piece: y, the last and all states."""
    batch, length, _ = u.shape
    rows = []
    for row in range(batch):
        end = length if lengths is None else int(lengths[row])
        cuts = [t for t in range(end) if resets is not None and resets[row, t]]
        first = None if state is None or 0 in cuts else state[row : row + 1]
        pieces = []
        for start, stop in pairwise([*sorted({0, *cuts}), end]):
            times = torch.arange(start, stop)
            y, last, states = alone(row, times.flip(0) if backwards else times, first)
            pieces.append((y.flip(1), last, states.flip(1)) if backwards else (y, last, states))
            first = None
        y, last, states = zip(*pieces, strict=True)
        pad = torch.nn.functional.pad
        rows.append(
            (
                pad(torch.cat(y, 1), (0, 0, 0, length - end)),
                last[0 if backwards else -1],
                pad(torch.cat(states, 1), (0, 0, 0, 0, 0, length - end)),
            )
        )
    return tuple(map(torch.cat, zip(*rows, strict=True)))


def loop_in_pieces(u, A, B, C, D=None, state=None, lengths=None, resets=None, backwards=False):
    def alone(row, times, first):
        # One sample more, past its end, since the loop cannot stack nothing.
        piece = torch.nn.functional.pad(u[row : row + 1, times].cpu(), (0, 0, 0, 1))
        y, last, states = loop(piece, A, B, C, D, first, torch.tensor([len(times)]))
        return y[:, :-1], last, states[:, :-1]

    return piece_by_piece(alone, u, resets, state, lengths, backwards)


def assert_same_with_gradients(actual, expected, leaves, tolerance=2e-5):
    """Lists of results, and their gradients for a random loss."""
    seeds = [torch.randn_like(result) for result in actual]
    gradients = []
    for results in (actual, expected):
        loss = sum((r * seed.to(r)).sum() for r, seed in zip(results, seeds, strict=True))
        options = dict(materialize_grads=True, retain_graph=results is expected)
        gradients.append(
            torch.autograd.grad(loss, leaves, **options)
            if leaves and loss.requires_grad
            else [torch.zeros_like(leaf) for leaf in leaves]
        )
    errors = [error(*pair) for pair in zip(actual, expected, strict=True)]
    assert max(errors) < tolerance, errors
    errors = [error(*pair) for pair in zip(*gradients, strict=True)]
    assert max(errors, default=0) < 2 * tolerance, errors


def legs_loop(u, decays, C, D, state=None, lengths=None, resets=None, backwards=False):
    """LegS with `decays` in the shape of u. Returns y and the last state."""
    (batch, length, channels), size = u.shape, C.shape[1]
    within = (
        torch.arange(length)
        < (torch.full((batch,), length) if lengths is None else lengths)[:, None]
    )
    u, decays = (x.cpu().double().where(within[..., None], 0) for x in (u, decays))
    A = torch.matrix_exp(decays[..., None, None] * torch.from_numpy(hippo(size)[0])).unbind(1)
    cleared = torch.zeros_like(within) if resets is None else resets & within
    c = torch.zeros(batch, channels, size).double() if state is None else state.cpu().double()
    first, y = torch.eye(size).double()[0], [None] * length
    for t, sample in list(enumerate(u.unbind(1)))[:: -1 if backwards else 1]:
        if t + backwards < length:
            c = c.masked_fill(cleared[:, t + backwards, None, None], 0)
        held = sample[..., None] * first
        c = held + (A[t] @ (c - held)[..., None])[..., 0]
        y[t] = (c * C.cpu().double()).sum(2) + D.cpu().double() * sample
    return torch.stack(y, 1) * within[..., None], c


def long_loop(signal, A, B, C):
    """One long signal, in NumPy. Returns y and the last state."""
    A, B, C = (tensor.detach().cpu().double().numpy() for tensor in (A, B, C))
    c, y = np.zeros(len(B)), np.empty(len(signal))
    for time, sample in enumerate(signal.tolist()):
        c = A @ c + B * sample
        y[time] = C @ c
    return torch.from_numpy(y), torch.from_numpy(c)


def error(actual, expected):
    """The largest difference, relative to the largest expected value.

    Infinite if either has a NaN, since `max` drops a NaN that does not come first.
    """
    actual, expected = (torch.as_tensor(x).detach().cpu().double() for x in (actual, expected))
    assert actual.shape == expected.shape
    if expected.numel() == 0:
        return 0.0
    largest = ((actual - expected).abs().max() / expected.abs().max().clamp(min=1e-30)).item()
    return math.inf if math.isnan(largest) else largest


def run(*command, check=True, cwd=None, **environment):
    """Runs a program, with the Python of this test run if it is a script or a flag."""
    command = [str(part) for part in command]
    if command[0].endswith(".py") or command[0].startswith("-"):
        command.insert(0, sys.executable)
    result = subprocess.run(
        command,
        capture_output=True,
        text=True,
        cwd=cwd,
        env={**os.environ, **environment},
        timeout=1500,
    )
    assert not check or result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    return result


def run_on_two_ranks(*command, **environment):
    """Runs a script under torchrun, on loopback."""
    launch = "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"
    return run(
        "-m", "torch.distributed.run", *launch, *command, GLOO_SOCKET_IFNAME="lo", **environment
    )


def adapt_at_random(model):
    """An adaptive block starts with steps of 1, which would test nothing."""
    for name, parameter in model.named_parameters():
        if "step_map" in name:
            parameter.detach().normal_(std=0.5)
    return model
