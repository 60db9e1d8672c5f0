"""Operands for the operators, and a way to hold any of their forms to the loop."""

import random
from contextlib import contextmanager

import torch
from oracle import (
    assert_same_with_gradients,
    dense_system,
    error,
    legs_system,
    loop,
    loop_in_pieces,
)

from lagssm_torch._nn.call import Call

ops = torch.ops.lagssm
TOLERANCE = {torch.float32: 2e-5, torch.float64: 1e-11}
LAYOUTS = {
    "channels_inner": lambda x: x.contiguous(),
    "time_inner": lambda x: x.transpose(1, 2).contiguous().transpose(1, 2),
    "batch_inner": lambda x: x.transpose(0, 2).contiguous().transpose(0, 2),
    "gaps": lambda x: torch.stack([x, x], -1)[..., 1],
}
RESULTS = {"ssm": [0, 1], "outputs": [0], "encode": [1], "states": [2]}
FLOATS = ["u", "A", "B", "C", "D", "state"]


@contextmanager
def forced(algorithm):
    """Gives this CPU algorithm every call that it can serve, and checks that there was one."""
    ops._force_algorithm(algorithm)
    try:
        yield
    finally:
        served = ops._force_algorithm(None)
    assert served > 0


def operands(batch, length, channels, size, groups, dtype, device, dense=False):
    dts = torch.logspace(-3, -0.5, groups).tolist()
    A, B = dense_system(size, groups) if dense else legs_system(size, dts)
    shapes = dict(
        u=(batch, length, channels),
        C=(channels, size),
        D=(channels,),
        state=(batch, channels, size),
    )
    random_ones = {name: torch.randn(shape, dtype=dtype) for name, shape in shapes.items()}
    return {name: x.to(device) for name, x in {"A": A, "B": B, **random_ones}.items()}


def compare(op, x, learned, used, layout=LAYOUTS["channels_inner"], suffix=""):
    """Checks each result, and the gradients of `learned` for a loss on the results in `used`."""
    if op not in ("ssm", "outputs"):
        x = {name: value for name, value in x.items() if name not in ("C", "D")}
    leaves = [x[name].requires_grad_() for name in learned if x.get(name) is not None]
    y, last, states = loop(**x)
    expected = {"ssm": (y, last), "outputs": (y,), "states": (states,), "encode": (last,)}[op]
    actual = getattr(ops, op + suffix)(**x)
    actual = actual if op == "ssm" else (actual,)
    tolerance = TOLERANCE[x["u"].dtype]
    for ours, theirs in zip(actual, expected, strict=True):
        assert error(ours, theirs) < tolerance

    used = [i for i in (used if op == "ssm" else [0]) if expected[i].requires_grad]
    if not leaves or not used:
        return
    seeds = [layout(torch.randn_like(actual[i])) for i in used]
    ours = torch.autograd.grad([actual[i] for i in used], leaves, seeds, materialize_grads=True)
    seeds = [seed.cpu().double() for seed in seeds]
    theirs = torch.autograd.grad([expected[i] for i in used], leaves, seeds, materialize_grads=True)
    for mine, exact in zip(ours, theirs, strict=True):
        assert error(mine, exact) < 2 * tolerance


def compare_random_call(seed, device, suffix=""):
    pick = random.Random(seed)
    torch.manual_seed(seed)
    channels = pick.choice([1, 2, 3, 7, 17, 35])
    batch = pick.choice([1, 2, 3, 7])
    length = pick.choice([1, 2, 5, 15, 16, 17, 33, 63, 64, 65, 130, 1100 // batch])
    size = pick.choice([1, 3, 16, 17, 33, 64, 65, 100])
    groups = pick.randint(1, min(channels, 3))
    dtype = pick.choice(list(TOLERANCE))
    x = operands(batch, length, channels, size, groups, dtype, device, dense=pick.random() < 0.4)
    x["u"] = pick.choice(list(LAYOUTS.values()))(x["u"])
    if pick.random() < 0.5:
        del x["state"]
    if pick.random() < 0.2:
        del x["D"]
    if pick.random() < 0.4:
        x["lengths"] = torch.tensor(
            [pick.choice([0, length, pick.randint(1, length)]) for _ in range(batch)], device=device
        )
        for row, end in enumerate(x["lengths"]):
            x["u"][row, end:] = torch.nan
    everything = ["u", "A", "B", "C", "D", "state"]
    learned = pick.choice(
        [["u", "C", "D"], everything, pick.sample(everything, 2), pick.sample(everything, 1)]
    )
    op = pick.choice(["ssm", "ssm", "outputs", "states", "encode"])
    compare(
        op,
        x,
        learned,
        pick.choice([[0], [0], [0, 1], [1]]),
        pick.choice(list(LAYOUTS.values())),
        suffix,
    )


def in_pieces(op, x, form=ops._run):
    C, D = (x["C"], x.get("D")) if op in ("ssm", "outputs") else (None, None)
    optional = {name: x.get(name) for name in ("state", "lengths", "resets")}
    direction = "backward" if x.get("backwards") else "forward"
    return form(*Call(x["u"], x["A"], x["B"], C, D, **optional, request=op, direction=direction))


def compare_in_pieces(op, x, learned, form=ops._run, used=None):
    leaves = [x[name].requires_grad_() for name in learned if name in x]
    expected, actual = loop_in_pieces(**x), in_pieces(op, x, form)
    if op in ("ssm", "outputs"):
        assert actual[0].stride() == torch.empty_like(x["u"]).stride() or 1 in x["u"].shape
    pairs = list(zip(actual, [expected[i] for i in RESULTS[op]], strict=True))
    pairs = pairs if used is None or op != "ssm" else [pairs[i] for i in used]
    assert_same_with_gradients(*zip(*pairs, strict=True), leaves, TOLERANCE[x["u"].dtype])
