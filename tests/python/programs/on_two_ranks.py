"""Run under torchrun by test_distributed.py. Each rank checks itself against one process."""

import copy
import os
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from oracle import error
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

import lagssm_torch as lag


def block(**options):
    torch.manual_seed(0)
    return lag.LagSSMBlock(
        5, basis=lag.bases.Legendre(8), dt=[0.01, 0.1], dtype=torch.float64, **options
    )


def data_parallel(wrap, **options):
    alone, u = block(**options), torch.randn(4, 50, 5, dtype=torch.float64)
    shared = wrap(copy.deepcopy(alone))
    for model, rows in ((alone, u), (shared, u.chunk(2)[dist.get_rank()])):
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        for _ in range(3):
            optimizer.zero_grad()
            (model(rows)[0].square().mean() + model(2 * rows)[0].mean()).backward()
            optimizer.step()
    with torch.no_grad():
        assert error(shared(u)[0], alone(u)[0]) < 1e-10


def sharded(model, **options):
    return fully_shard(model, mesh=dist.device_mesh.init_device_mesh("cpu", (2,)), **options)


def checkpoints(wrap, device="cpu"):
    """The plain model loads what a wrapped one saved, and the other way round."""
    path, u = Path(sys.argv[1], "model.pt"), torch.randn(2, 30, 5, dtype=torch.float64)
    saved = lag.resampled(block(learn_dt=True), 2)
    saved.layer.C.data.neg_()
    lag.save_checkpoint(wrap(copy.deepcopy(saved)), path)
    for model in (block(learn_dt=True), wrap(block(learn_dt=True, device=device))):
        lag.load_checkpoint(model, path)
        assert error(model(u)[0], saved(u)[0]) < 1e-12


def every_method_of_a_sharded_layer():
    alone, u = block(learn_dt=True), torch.randn(2, 30, 5, dtype=torch.float64)
    shared = copy.deepcopy(alone)
    sharded(shared.layer)
    assert shared.layer.log_dt._no_weight_decay
    for call in (
        lambda model: model.step(u[:, 0])[0],
        lambda model: model.layer.step(u[:, 0])[0],
        lambda model: model.layer.states(u),
        lambda model: model.layer.encode(u),
    ):
        for model in (alone, shared):
            model.zero_grad()
            call(model).sin().sum().backward()
        assert error(shared.layer.log_dt.grad.full_tensor(), alone.layer.log_dt.grad) < 1e-10


def mixed_precision(learn_dt, remedy=False):
    torch.manual_seed(0)
    model, u = lag.LagSSMBlock(4, dt=1e-4, learn_dt=learn_dt), 1 + torch.randn(1, 30_000, 4) / 4
    exact, cast = model(u)[1], copy.deepcopy(model).bfloat16()(u.bfloat16())[1]
    if remedy:
        sharded(model.layer)
    sharded(model, mp_policy=MixedPrecisionPolicy(param_dtype=torch.bfloat16))
    if learn_dt and not remedy:
        with pytest.raises(RuntimeError, match="log_dt was rounded"):
            model(u)
        return
    y, state = model(u)
    y.sum().backward()
    assert error(state, exact) < 1.01 * error(cast, exact)


def sharded_from_the_meta_device():
    layer = sharded(lag.LagSSMLayer(5, hold="dirac", learn_dt=True, device="meta"))
    layer.to_empty(device="cpu")
    layer.reset_parameters()
    u = torch.randn(1, 30, 5)
    assert error(layer(u)[1], lag.LagSSMLayer(5, hold="dirac")(u)[1]) < 2e-5


def sequence_parallel(cut, **options):
    layer, rank = block(**options).layer, dist.get_rank()
    u = torch.randn(2, 200, 5, dtype=torch.float64, requires_grad=True)
    start = torch.randn(2, 5, layer.state_size, dtype=torch.float64, requires_grad=True)
    leaves = [u, start, *layer.parameters()]
    y, last = layer(u, start)
    expected = torch.autograd.grad(y.sin().sum() + last.sin().sum(), leaves)

    own_y, own_last = lag.distributed.SequenceParallel(layer)(u.tensor_split([cut], 1)[rank], start)
    assert error(own_y, y.tensor_split([cut], 1)[rank]) < 1e-12
    (own_y.sin().sum() + rank * own_last.sin().sum()).backward()
    for leaf, whole in zip(leaves, expected, strict=True):
        total = torch.zeros_like(leaf) if leaf.grad is None else leaf.grad
        dist.all_reduce(total)
        assert error(total, whole) < 1e-10


if __name__ == "__main__":
    dist.init_process_group("gloo")
    for learn_dt in (False, True):
        data_parallel(torch.nn.parallel.DistributedDataParallel, learn_dt=learn_dt)
        data_parallel(sharded, learn_dt=learn_dt)
        mixed_precision(learn_dt)
    mixed_precision(learn_dt=True, remedy=True)
    checkpoints(torch.nn.parallel.DistributedDataParallel)
    checkpoints(sharded)
    checkpoints(sharded, device="meta")
    every_method_of_a_sharded_layer()
    sharded_from_the_meta_device()
    sequence_parallel(77)
    sequence_parallel(0, hold="foh")
    sequence_parallel(199, learn_dt=True)
    print("matched one process", flush=True)
    dist.barrier()
    os._exit(0)  # a gloo thread that is still freeing a tensor would abort Python's own shutdown
