"""The example's backbone around each layer, and its forms for the tasks that predict numbers."""

import torch
from torch import Tensor, nn

import lagssm_torch as lag
from lagssm_torch.classify.front import Front
from lagssm_torch.classify.network import Classifier

from .layers import Builder, S4DFront, s4d
from .tasks import Task
from .trial import Settings

LAYER_SEEDS = 1_000_000  # apart from those of the weights around the layers


class Forecaster(Classifier):
    def summary(self, x: Tensor, lengths: Tensor | None) -> Tensor:
        return x[:, -1]


class Tracker(Classifier):
    """One value for each of the last `scored` samples."""

    def __init__(self, channels: int, blocks: list[lag.LagSSMBlock], scored: int) -> None:
        super().__init__(1, 1, channels, blocks)
        self.scored = scored

    def summary(self, x: Tensor, lengths: Tensor | None) -> Tensor:
        return x[:, -self.scored :]

    def scores(self, sequences: Tensor, lengths: Tensor | None) -> Tensor:
        return super().scores(sequences, lengths)[..., 0]


class Filter(nn.Module):
    """The same from a layer of one channel alone, so that one state must hold all it needs."""

    def __init__(self, layer: nn.Module, scored: int) -> None:
        super().__init__()
        self.layer, self.scored = layer, scored

    def forward(self, sequences: Tensor, lengths: None = None) -> Tensor:
        return self.layer(sequences, return_state=False)[0][:, -self.scored :, 0]


def _front(task: Task, layer: Builder, settings: Settings) -> Front | None:
    if not settings.front_size:
        return None
    span = task.training.sequences.shape[1]
    kind = S4DFront if layer is s4d else Front
    return kind(1, settings.front_size, span, span // settings.front_reads, settings.front_dropout)


def build_model(task: Task, layer: Builder, settings: Settings, seed: int) -> nn.Module:
    """A seed gives every model the same weights around its layers."""
    labels, channels = task.training.labels, settings.channels
    torch.manual_seed(seed + LAYER_SEEDS)
    if settings.depth == 0:
        return Filter(layer(1, settings), labels.shape[1])
    layers = [layer(channels, settings) for _ in range(settings.depth)]
    front = _front(task, layer, settings)
    torch.manual_seed(seed)
    blocks = [lag.LagSSMBlock(channels, layer=each, dropout=settings.dropout) for each in layers]
    model: Classifier
    if task.tracks:
        model = Tracker(channels, blocks, labels.shape[1])
    elif task.forecasts:
        model = Forecaster(1, labels.shape[1], channels, blocks, settings.pool, settings.segments)
    else:
        classes = 1 + int(labels.max())
        model = Classifier(1, classes, channels, blocks, settings.pool, settings.segments, front)
    model.standardise_for(task.training.sequences, task.training.lengths)
    return model
