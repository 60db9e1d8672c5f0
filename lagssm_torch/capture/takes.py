"""What went into an effect and what came out."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Take:
    dry: Tensor  # (length,)
    wet: Tensor
    knobs: tuple[float, ...] = ()
    name: str = ""
    delay: int = 0  # by which the wet file was late

    def __len__(self) -> int:
        return min(len(self.dry), len(self.wet))

    def __getitem__(self, samples: slice) -> "Take":
        return replace(self, dry=self.dry[samples], wet=self.wet[samples])

    def divided_by(self, dry: float, wet: float) -> "Take":
        return replace(self, dry=self.dry / dry, wet=self.wet / wet)

    def without_delay(self, delay: int) -> "Take":
        dry, wet = self.dry[max(-delay, 0) :], self.wet[max(delay, 0) :]
        moved = replace(self, dry=dry, wet=wet, delay=self.delay + delay)
        return moved[: len(moved)]


def joined(takes: list[Take]) -> Take:
    dry, wet = torch.cat([take.dry for take in takes]), torch.cat([take.wet for take in takes])
    return replace(takes[0], dry=dry, wet=wet)


def error_share(actual: Tensor, wanted: Tensor) -> Tensor:
    """The error-to-signal ratio, ESR."""
    return (actual - wanted).square().sum() / wanted.square().sum()
