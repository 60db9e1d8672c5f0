"""Sequence parallelism: each rank holds a stretch of one long sequence."""

from __future__ import annotations

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ._nn.inputs import require_one_way
from ._nn.timing import group_of_channels
from .layer import LagSSMLayer


class _Relay(torch.autograd.Function):
    """Hands the state from rank to rank, and its gradient back. Returns this rank's first state."""

    @staticmethod
    def forward(
        ctx: Any, added: Tensor, carry: Tensor, initial: Tensor | None, group: Any
    ) -> Tensor:
        rank, last = dist.get_rank(group), dist.get_world_size(group) - 1
        incoming = torch.zeros_like(added)
        if rank > 0:
            dist.recv(incoming, group=group, group_src=rank - 1)
        elif initial is not None:
            incoming.copy_(initial)
        if rank < last:
            outgoing = added + _times(carry, incoming).to(added.dtype)
            dist.send(outgoing.contiguous(), group=group, group_dst=rank + 1)
        ctx.save_for_backward(carry, incoming)
        ctx.group = group
        return incoming

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None, Tensor | None, None]:
        carry, incoming = ctx.saved_tensors
        rank, last = dist.get_rank(ctx.group), dist.get_world_size(ctx.group) - 1
        later = torch.zeros_like(incoming)
        if rank < last:
            dist.recv(later, group=ctx.group, group_src=rank + 1)
        total = grad + _times(carry.mT, later).to(grad.dtype)
        if rank > 0:
            dist.send(total.contiguous(), group=ctx.group, group_dst=rank - 1)
        grad_carry = None
        if ctx.needs_input_grad[1]:
            per_channel = torch.einsum("bhn,bhm->hnm", later.double(), incoming.double())
            grad_carry = torch.zeros_like(carry).index_add(0, _groups(carry, later), per_channel)
        return later, grad_carry, total if rank == 0 and ctx.needs_input_grad[2] else None, None


def _groups(matrices: Tensor, states: Tensor) -> Tensor:
    return group_of_channels(states.shape[1], len(matrices), states.device)


def _times(matrices: Tensor, states: Tensor) -> Tensor:
    return torch.einsum("hnm,bhm->bhn", matrices[_groups(matrices, states)], states.double())


class SequenceParallel(nn.Module):
    """Runs a layer on one long sequence that is split over several ranks, in rank order.

    Neighbours exchange one state each way and nothing else. Stretches may differ in length. Every
    rank must call forward and backward, with the same tensors requiring gradients. Parameter
    gradients cover the rank's own stretch, so sum them over the ranks.

    Args:
        layer: the same on every rank.
        group: the ranks; by default, all.
    """

    def __init__(self, layer: LagSSMLayer, group: dist.ProcessGroup | None = None) -> None:
        super().__init__()
        if not isinstance(layer, LagSSMLayer):
            raise TypeError(f"layer must be a LagSSMLayer, got {type(layer).__name__}")
        require_one_way(layer, "pass its state from rank to rank")
        self.layer = layer
        self.group = group

    def forward(self, u: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Runs this rank's stretch.

        Args:
            u: (batch, length, channels).
            state: (batch, channels, N), which comes before the stretch of rank 0.

        Returns:
            y, shaped like `u`, and the state at the end of this stretch.
        """
        added = self.layer.encode(u)
        if state is not None and state.shape != added.shape:
            raise ValueError(
                f"state must have shape (batch, channels, N) = {tuple(added.shape)}, "
                f"got {tuple(state.shape)}"
            )
        carry = torch.linalg.matrix_power(self.layer.A, u.shape[1])
        return self.layer(u, _Relay.apply(added, carry, state, self.group))
