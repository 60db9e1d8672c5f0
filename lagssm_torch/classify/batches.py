"""What a network trains on. Indexing by some rows gives a batch."""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor


@dataclass(frozen=True)
class Examples:
    sequences: Tensor  # (count, length, features), float32
    labels: Tensor  # (count,), from 0; or (count, length), with -1 for none
    lengths: Tensor | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: Tensor) -> "Examples":
        """Those rows, cut to the longest of them."""
        if self.lengths is None:
            return replace(self, sequences=self.sequences[rows], labels=self.labels[rows])
        lengths = self.lengths[rows]
        longest = max(lengths.tolist(), default=0)
        return Examples(self.sequences[rows, :longest], self.labels[rows], lengths)


@dataclass(frozen=True)
class Ragged:
    """Examples that are each kept at their own length. Only a batch is ever padded."""

    waves: list[Tensor]  # each (length, features)
    labels: Tensor

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: Tensor) -> Examples:
        waves = [self.waves[row] for row in rows.tolist()]
        lengths = torch.tensor([len(wave) for wave in waves], dtype=torch.int64)
        if not waves:  # a rank's share of a small batch
            return Examples(self.waves[0].new_zeros(0, *self.waves[0].shape), lengths)
        padded = torch.nn.utils.rnn.pad_sequence(waves, batch_first=True)
        return Examples(
            padded, self.labels[rows], lengths if lengths.min() < lengths.max() else None
        )

    @property
    def lengths(self) -> Tensor:
        return torch.tensor([len(wave) for wave in self.waves], dtype=torch.int64)


class Batches(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, rows: Tensor) -> Examples: ...
