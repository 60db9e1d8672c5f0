"""A training run that can stop at any step and resume exactly, on one process or several."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn import functional

from .._runs import optimizer_tensors, restore_optimizer
from .batches import Batches, Examples, Ragged


@contextmanager
def without_dropout(model: Callable[..., Tensor]) -> Iterator[None]:
    if not (isinstance(model, nn.Module) and model.training):
        yield
        return
    model.eval()
    try:
        yield
    finally:
        model.train()


@torch.no_grad()
def outputs_for(
    model: Callable[..., Tensor], examples: Examples | Ragged, batch_size: int
) -> Tensor:
    """On the CPU, in the examples' order. Rows of like length run together, to spare padding."""
    lengths = examples.lengths
    order = torch.arange(len(examples)) if lengths is None else lengths.argsort()
    batches = (examples[rows] for rows in order.split(batch_size))
    with without_dropout(model):
        outputs = torch.cat([model(batch.sequences, batch.lengths) for batch in batches])
    return outputs.cpu()[order.argsort()]


def share_correct(scores: Tensor, labels: Tensor) -> float:
    return int((scores.argmax(1) == labels).sum()) / len(labels)


class Run:
    """AdamW on a one-cycle schedule. Under torchrun, the ranks share each batch."""

    def __init__(
        self,
        model: nn.Module,
        examples: Batches,
        epochs: float,
        batch_size: int,
        rate: float,
        seed: int,
        smoothing: float = 0.0,
        timing_share: float = 1.0,
    ) -> None:
        self.timing_share = timing_share  # of the rate, for dt and carriers
        self.model = nn.parallel.DistributedDataParallel(model) if dist.is_initialized() else model
        self.examples = examples
        self.batch_size = batch_size
        self.seed = seed
        self.smoothing = smoothing
        self.steps_per_epoch = math.ceil(len(examples) / batch_size)
        self.total = math.ceil(epochs * self.steps_per_epoch)
        self.class_weights: Tensor | None = None
        self.losses: list[float] = []

        groups = self.parameter_groups(model, rate)
        self.optimizer = torch.optim.AdamW(groups, rate, weight_decay=0.05, fused=True)
        peaks = [group["lr"] for group in self.optimizer.param_groups]
        self.schedule = torch.optim.lr_scheduler.OneCycleLR(
            self.optimizer, peaks, max(self.total, 20), pct_start=0.15
        )

    def timing_parameters(self, model: nn.Module) -> list[nn.Parameter]:
        """Those that learn at `timing_share` of the rate."""
        # With no rate of their own they stay among the vectors, where older checkpoints have them.
        has_own_rate = self.timing_share != 1
        return [p for p in model.parameters() if has_own_rate and hasattr(p, "_no_weight_decay")]

    def parameter_groups(self, model: nn.Module, rate: float) -> list[dict[str, Any]]:
        # Decay would drag timescales toward 1, and norms and biases toward 0.
        timing = self.timing_parameters(model)
        others = [p for p in model.parameters() if all(p is not q for q in timing)]
        return [
            {"params": [p for p in others if p.dim() > 1]},
            {"params": [p for p in others if p.dim() <= 1], "weight_decay": 0.0},
            {"params": timing, "weight_decay": 0.0, "lr": self.timing_share * rate},
        ]

    def batches(self, generator: torch.Generator) -> Sequence[Tensor]:
        """The rows of each step in one epoch."""
        return torch.randperm(len(self.examples), generator=generator).split(self.batch_size)

    def summed_loss(self, outputs: Tensor, labels: Tensor) -> Tensor:
        """With a label on each row, an example's loss is the mean over its rows."""
        total = functional.cross_entropy(
            outputs.flatten(0, -2),
            labels.flatten(),
            self.class_weights,
            ignore_index=-1,
            reduction="sum",
            label_smoothing=self.smoothing,
        )
        return total / math.prod(labels.shape[1:])

    def is_done(self) -> bool:
        return len(self.losses) >= self.total

    def advance_schedule(self) -> None:
        while self.schedule.last_epoch < len(self.losses):
            self.schedule.step()

    def steps(self) -> Iterator[float]:
        """Trains on from where it is, and yields each step's loss."""
        while not self.is_done():
            epoch, done = divmod(len(self.losses), self.steps_per_epoch)
            generator = torch.Generator().manual_seed(self.seed * 100_003 + epoch)
            for rows in self.batches(generator)[done:]:
                self.advance_schedule()
                self.losses.append(self._step(rows))
                yield self.losses[-1]
                if self.is_done():
                    return

    def _step(self, rows: Tensor) -> float:
        rank, ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
        # For dropout, so that a checkpoint need not hold the generator.
        torch.manual_seed(hash((self.seed, len(self.losses), rank)) % 2**32)
        batch = self.examples[rows[rank::ranks]]
        scores = self.model(batch.sequences, batch.lengths)
        loss = self.summed_loss(scores, batch.labels.to(scores.device)) / len(rows)
        self.optimizer.zero_grad()
        (loss * ranks).backward()  # DDP averages over the ranks
        nn.utils.clip_grad_norm_(self.model.parameters(), 1.0, error_if_nonfinite=True)
        self.optimizer.step()
        total = loss.detach()
        if ranks > 1:
            dist.all_reduce(total)
        return total.item()

    def tensors(self) -> dict[str, Tensor]:
        return {
            "losses": torch.tensor(self.losses),
            **optimizer_tensors(self.optimizer, "optimizer"),
        }

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        self.losses = tensors["losses"].tolist()
        self.optimizer.step()  # a no-op without gradients; the schedule expects one first
        restore_optimizer(self.optimizer, tensors, "optimizer")
