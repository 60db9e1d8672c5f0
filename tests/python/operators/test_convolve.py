"""lagssm::convolve, in each of its forms, against SciPy."""

import random

import pytest
import torch
from operator_cases import LAYOUTS, TOLERANCE
from oracle import by_scipy, error
from torch.utils.flop_counter import FlopCounterMode

import lagssm_torch as lag

ops = torch.ops.lagssm
FORMS = ["convolve", "convolve_portable"]


def check(form, u, kernel, lengths=None, layout=LAYOUTS["channels_inner"]):
    leaves = [u.requires_grad_(), kernel.requires_grad_()]
    y = getattr(ops, form)(u, kernel, lengths)
    seed = layout(torch.randn_like(y))
    actual = [y, *torch.autograd.grad(y, leaves, seed)]
    assert max(map(error, actual, by_scipy(u, kernel, seed, lengths))) < TOLERANCE[u.dtype]


@pytest.mark.parametrize("form", [*FORMS, "convolve_reference"])
def test_a_case_worked_by_hand(form, device):
    u = torch.tensor([[[1.0, 1], [2, 0], [3, -1]]], device=device)
    kernel = torch.tensor([[1.0, 10], [2, 3]], device=device)
    assert getattr(ops, form)(u, kernel)[0].T.tolist() == [[1, 12, 23], [2, 3, -2]]
    check(
        form,
        torch.randn(2, 9, 3, device=device),
        torch.randn(3, 5, device=device),
        torch.tensor([4, 9], device=device),
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(80))
def test_random_calls(seed, form, device, two_threads):
    pick = random.Random(seed)
    torch.manual_seed(seed)
    batch, channels = pick.choice([1, 2, 3, 19]), pick.choice([1, 3, 8, 16, 17, 35, 48])
    length = pick.choice([2, 15, 16, 33, 64, 65, 127, 256, 784, 1025, 6000 // batch])
    taps = pick.choice([1, 4, 33, 64, 200, length // 2, length, length, length + 7])
    options = dict(dtype=pick.choice(list(TOLERANCE)), device=device)
    u = pick.choice(list(LAYOUTS.values()))(torch.randn(batch, length, channels, **options))
    kernel = torch.randn(channels, taps, **options)
    lengths = None
    if pick.random() < 0.4:
        ends = [pick.choice([0, length, pick.randint(1, length)]) for _ in range(batch - 1)]
        lengths = torch.tensor([*ends, pick.randint(2, length)], device=device)
        for row, end in enumerate(lengths):
            u[row, end:] = torch.nan
    kernel = kernel.T.contiguous().T if pick.random() < 0.3 else kernel
    check(form, u, kernel, lengths, pick.choice(list(LAYOUTS.values())))


@pytest.mark.parametrize("taps", [3, 700, 9000, 70_001])
def test_long_signals_go_through_several_levels_and_spans(taps, device, two_threads):
    u, kernel = torch.randn(2, 70_001, 17, device=device), torch.randn(17, taps, device=device)
    check("convolve", u + 1, kernel, torch.tensor([70_001, 40_000], device=device))


@pytest.mark.parametrize("taps", [1, 65, 700, 5000, 20_001, 30_000])
@pytest.mark.parametrize(("batch", "channels"), [(1, 1), (2, 1), (1, 3)])
@pytest.mark.parametrize("dtype", list(TOLERANCE))
def test_few_sequences_are_cut_into_a_block_for_each_lane(
    dtype, batch, channels, taps, two_threads
):
    u, kernel = (
        torch.randn(batch, 20_001, channels, dtype=dtype),
        torch.randn(channels, taps, dtype=dtype),
    )
    check("convolve", u + 1, kernel, torch.tensor([20_001, 777]) if batch == 2 else None)


@pytest.mark.parametrize("taps", [100, 9000])
@pytest.mark.parametrize("at", [0, 2047, 2048, 4099, 8999])
def test_a_nan_in_one_sequence_leaves_its_past(at, taps):
    u, kernel = torch.randn(1, 9000, 1), torch.randn(1, taps)
    clean = lag.convolve(u, kernel)
    u[0, at] = torch.nan
    hit = lag.convolve(u, kernel)
    assert torch.equal(hit[:, :at], clean[:, :at]) and hit[0, at].isnan()


def test_two_threads_share_the_rows_of_one_vector_and_repeat_exactly(two_threads):
    u, kernel = torch.randn(9, 2000, 16), torch.randn(16, 2000)
    check("convolve", u, kernel)
    runs = [torch.autograd.grad(lag.convolve(u, kernel).sin().sum(), [u, kernel]) for _ in "ab"]
    assert all(map(torch.equal, *runs))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("spike", [1e10, torch.inf, torch.nan])
@pytest.mark.parametrize("channels", [3, 18])
@pytest.mark.parametrize(
    ("length", "at"), [(9, 4), (300, 64), (300, 299), (1024, 577), (9000, 4099)]
)
def test_a_spike_leaves_the_past_and_its_neighbours_as_they_were(
    length, at, channels, spike, form, device
):
    u = torch.randn(3, length, channels, device=device)
    kernel = torch.randn(channels, length, device=device)
    clean = getattr(ops, form)(u, kernel)
    u[1, at, 2] = spike
    hit = getattr(ops, form)(u, kernel)
    assert not hit[1, at, 2].abs() < 1e4
    hit[1, at:, 2] = clean[1, at:, 2]
    assert torch.equal(hit, clean)


def test_a_nan_in_one_kernel_or_gradient_stays_where_it_belongs():
    u, kernel = torch.randn(2, 500, 16, requires_grad=True), torch.randn(16, 500)
    y, seed = lag.convolve(u, kernel), torch.randn(2, 500, 16)
    (clean,) = torch.autograd.grad(y, u, seed, retain_graph=True)
    seed[1, 200, 3] = torch.nan
    (hit,) = torch.autograd.grad(y, u, seed)
    hit[1, :201, 3] = clean[1, :201, 3]
    assert torch.equal(hit, clean)
    kernel[0, 300] = torch.nan
    assert torch.equal(lag.convolve(u, kernel)[..., 1:], y[..., 1:])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("layout", ["channels_inner", "time_inner", "batch_inner"])
def test_y_comes_in_the_memory_order_of_u(layout, form, device):
    u = LAYOUTS[layout](torch.randn(2, 30, 3, device=device))
    assert getattr(ops, form)(u, u.new_ones(3, 5)).stride() == u.stride()


def test_expanded_inputs_and_gradients(device):
    u, kernel = torch.randn(1, 200, 1, device=device), torch.randn(1, 90, device=device)
    check(
        "convolve",
        u.expand(3, 200, 20),
        kernel.expand(20, 90),
        None,
        lambda g: g[:1, :1].expand_as(g),
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("shape", "taps"), [((0, 5, 3), 2), ((2, 0, 3), 2), ((2, 5, 0), 2), ((2, 5, 3), 0)]
)
def test_empty_inputs(shape, taps, form, device):
    u = torch.ones(shape, device=device, requires_grad=True)
    kernel = torch.ones(shape[2], taps, device=device, requires_grad=True)
    y = getattr(ops, form)(u, kernel)
    results = [y, *torch.autograd.grad(y.sum(), [u, kernel])]
    assert [x.shape for x in results] == [shape, shape, kernel.shape]
    assert not any(x.any() for x in results)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_types_round_only_inputs_and_outputs(dtype, device):
    u, kernel = torch.randn(2, 300, 5, device=device).to(dtype), torch.randn(5, 300, device=device)
    assert torch.equal(lag.convolve(u, kernel), lag.convolve(u.float(), kernel).to(dtype))
    with torch.autocast(device, dtype):
        y = lag.convolve(u.float(), kernel.to(dtype))
    assert torch.equal(y, lag.convolve(u.float(), kernel.to(dtype).float()))


@pytest.mark.parametrize("length", [5, 70])
def test_gradcheck_and_transforms(length, device):
    options = dict(dtype=torch.float64, device=device, requires_grad=True)
    inputs = torch.randn(2, length, 2, **options), torch.randn(2, length, **options)
    assert torch.autograd.gradcheck(
        lag.convolve, inputs, fast_mode=True, check_forward_ad=True, check_batched_grad=True
    )
    assert torch.autograd.gradgradcheck(lag.convolve, inputs, fast_mode=True)
    kernels = torch.randn(3, 2, length, **options)
    mapped = torch.func.vmap(lag.convolve, (None, 0))(inputs[0], kernels)
    assert error(mapped[2], lag.convolve(inputs[0], kernels[2])) < 1e-12


def test_opcheck(device):
    u = torch.randn(2, 4, 21, device=device).mT.requires_grad_()
    kernel = torch.randn(4, 9, device=device, requires_grad=True)
    results = torch.library.opcheck(
        ops.convolve.default, (u, kernel, torch.tensor([21, 8], device=device))
    )
    assert set(results.values()) == {"SUCCESS"}


@pytest.mark.parametrize("form", FORMS)
def test_one_graph_serves_every_size(form):
    torch.compiler.reset()
    compiled = torch.compile(getattr(ops, form), fullgraph=True, dynamic=True, backend="aot_eager")
    for i, (batch, length, taps) in enumerate([(3, 50, 20), (5, 131, 100)]):
        leaves = (
            torch.randn(batch, length, 4).requires_grad_(),
            torch.randn(4, taps).requires_grad_(),
        )
        with torch.compiler.set_stance("fail_on_recompile" if i else "default"):
            y = compiled(*leaves)
        seed = torch.randn_like(y)
        actual = [y, *torch.autograd.grad(y, leaves, seed)]
        assert max(map(error, actual, by_scipy(*leaves, seed))) < 2e-5


def test_export_keeps_the_operator():
    class Filter(torch.nn.Module):
        def forward(self, u, kernel):
            return lag.convolve(u, kernel)

    free = {1: torch.export.Dim.DYNAMIC}
    program = torch.export.export(
        Filter(), (torch.ones(2, 9, 3), torch.ones(3, 5)), None, dynamic_shapes=(free, free)
    )
    assert "lagssm._run" in str(program.run_decompositions().graph)
    inputs = torch.randn(2, 200, 3), torch.randn(3, 150)
    assert torch.equal(program.module()(*inputs), lag.convolve(*inputs))


def test_flops_are_those_of_a_convolution():
    u, kernel = torch.randn(2, 30, 3), torch.randn(3, 5, requires_grad=True)
    with FlopCounterMode(display=False) as counter:
        lag.convolve(u, kernel).sum().backward()
    assert counter.get_total_flops() == 3 * 2 * u.numel() * 5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(u=torch.ones(3)), r"u must have shape \(batch, length, channels\), got \[3\]"),
        (dict(u=torch.ones(2, 5, 3).long()), "u must have dtype float32.*got Long"),
        (
            dict(kernel=torch.ones(4, 3)),
            r"kernel must have shape \(channels = 3, taps\), got \[4, 3\]",
        ),
        (dict(kernel=torch.ones(1, 3, 3)), r"kernel must have shape.*got \[1, 3, 3\]"),
        (
            dict(kernel=torch.ones(3, 4).double()),
            r"kernel must have the dtype of u \(Float\), got Double",
        ),
        (dict(kernel=torch.ones(3, 4, device="meta")), "kernel must be on the device of u"),
        (dict(kernel=[[1.0]] * 3), "kernel must be a tensor.*got list"),
        (dict(lengths=[5, 6]), "lengths must be from 0 to length = 5, got 6"),
        (dict(lengths=[5]), r"lengths must have shape \(batch,\)"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((RuntimeError, TypeError), match=message):
        lag.convolve(**dict(u=torch.ones(2, 5, 3), kernel=torch.ones(3, 4)) | change)
