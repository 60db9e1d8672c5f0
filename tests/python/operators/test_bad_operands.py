import pytest
import torch

import lagssm_torch as lag

ops = torch.ops.lagssm
zeros = torch.zeros
GOOD = dict(u=zeros(2, 5, 3), A=zeros(2, 4, 4), B=zeros(2, 4), C=zeros(3, 4), D=zeros(3))


@pytest.mark.parametrize("op", ["ssm", "ssm_portable", "ssm_reference"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(u=zeros(5, 3)), r"u must have shape \(batch, length, channels\), got \[5, 3\]"),
        (dict(u=zeros(2, 3, 5)), r"u must .* C has rows \(3\), got \[2, 3, 5\]"),
        (dict(u=zeros(2, 5, 3).long()), "u must have dtype float32.* got Long"),
        (dict(A=zeros(4, 4)), r"A must have shape \(G, N, N\).* got \[4, 4\]"),
        (dict(A=zeros(2, 4, 5)), r"A must have shape \(G, N, N\)"),
        (dict(A=zeros(4, 4, 4)), "A must hold from 1 to channels = 3 timescales, got 4"),
        (dict(A=zeros(2, 0, 0), B=zeros(2, 0)), "N must be from 1 to 1024.* got 0"),
        (dict(A=zeros(1, 1026, 1026), B=zeros(1, 1026)), "N must be from 1 to 1024.* got 1026"),
        (dict(A=zeros(2, 4, 4).half()), "A must have the dtype of u .* got Half"),
        (dict(B=zeros(2, 5)), r"B must have shape \(G, N\) = \[2, 4\], got \[2, 5\]"),
        (dict(C=zeros(3, 5)), r"C must have shape \(channels, N\) = \[3, 4\], got \[3, 5\]"),
        (dict(C=zeros(3, 4).double()), r"C must have the dtype of u \(Float\), got Double"),
        (dict(C=zeros(3, 4, device="meta")), r"C must be on the device of u \(cpu\), got meta"),
        (dict(D=zeros(1)), r"D must have shape \(channels,\) = \[3\], got \[1\]"),
        (dict(state=zeros(1, 3, 4)), r"state must have shape .* = \[2, 3, 4\], got \[1, 3, 4\]"),
        (dict(state=zeros(2, 3, 4).double()), "state must have the dtype of u"),
        (dict(lengths=zeros(2)), "lengths must have dtype int64 or int32, got Float"),
        (dict(lengths=zeros(3).long()), r"lengths must have shape \(batch,\) = \[2\], got \[3\]"),
        (
            dict(lengths=torch.tensor([5, 6])),
            "lengths must be from 0 to length = 5, got 6 in row 1",
        ),
        (dict(lengths=torch.tensor([-1, 5]).int()), "lengths must be .* got -1 in row 0"),
    ],
)
def test_operators_name_the_argument(op, change, message):
    with pytest.raises(RuntimeError, match=message):
        getattr(ops, op)(**{**GOOD, **change})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(channels=0), "channels must be at least 1, got 0"),
        (dict(channels=2.5), "channels must be an integer, got 2.5"),
        *[
            (dict(dt=dt), "dt must be positive and finite")
            for dt in (0, -1, torch.nan, [1, torch.inf])
        ],
        (dict(dt=[]), "dt must have from 1 to channels = 2 values, got 0"),
        (dict(dt=[1, 2, 3]), "dt must have from 1 to channels = 2 values, got 3"),
        (dict(dt="0.1"), "dt must be a number"),
        (dict(hold="linear"), "hold must be 'zoh', 'foh' or 'dirac', got 'linear'"),
        (dict(warp=lag.warps.Window), "warp must be a Warp instance"),
        (dict(basis=64), "basis must be a Basis instance, got 64"),
        (dict(dtype=torch.int32), "dtype must be a floating type"),
    ],
)
def test_the_layer_names_the_argument(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lag.LagSSMLayer(**{"channels": 2, **arguments})


@pytest.mark.parametrize("method", ["forward", "states", "encode", "step"])
@pytest.mark.parametrize("shape", [(2, 5, 4), (2, 4), (4,), (), (1, 1, 1, 3)])
def test_methods_check_the_channels(method, shape):
    with pytest.raises(ValueError, match=r"u must have shape .*channels = 3"):
        getattr(lag.LagSSMLayer(3), method)(zeros(shape))


@pytest.mark.skipif(not lag.build_info().cuda, reason="this build has no CUDA kernels")
@pytest.mark.parametrize("name", ["_run", "_run_backward"])
def test_a_cuda_build_registers_its_kernels(name):
    assert torch._C._dispatch_has_kernel_for_dispatch_key(f"lagssm::{name}", "CUDA")
    assert "cuda/dispatch.cpp" in torch._C._dispatch_dump(f"lagssm::{name}")
