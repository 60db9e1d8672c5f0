"""Trains a sequence classifier on the layer, in plain PyTorch.

Each sequence is a noisy tone that rises, falls or holds its pitch. No short part of it tells which.
"""

import torch
from torch import Tensor, nn

import lagssm_torch as lag

LENGTH, CHANNELS, STEPS = 400, 32, 400


def tones(count: int) -> tuple[Tensor, Tensor]:
    """(count, length, 1), and labels from 0 to 2."""
    labels, time = torch.randint(3, (count,)), torch.linspace(-1, 1, LENGTH)
    pitch = 0.3 + 0.2 * torch.rand(count, 1) + 0.15 * (labels[:, None] - 1) * time
    waves = (pitch.cumsum(1) + 7 * torch.rand(count, 1)).sin() + 0.3 * torch.randn(count, LENGTH)
    return waves[..., None], labels


class Classifier(nn.Module):
    def __init__(self, depth: int, classes: int) -> None:
        super().__init__()
        self.encoder = nn.Linear(1, CHANNELS)
        # Each layer is linear and keeps its channels apart, so a nonlinearity and a mix follow it.
        self.layers = nn.ModuleList(lag.LagSSMLayer(CHANNELS) for _ in range(depth))
        self.mixes = nn.ModuleList(nn.Linear(CHANNELS, CHANNELS) for _ in range(depth))
        self.head = nn.Sequential(nn.LayerNorm(CHANNELS), nn.Linear(CHANNELS, classes))

    def forward(self, sequences: Tensor) -> Tensor:
        x = self.encoder(sequences)
        for layer, mix in zip(self.layers, self.mixes, strict=True):
            y, _state = layer(x)
            x = x + mix(nn.functional.gelu(y))
        return self.head(x[:, -LENGTH // 4 :].mean(1))


torch.manual_seed(0)
model = Classifier(depth=2, classes=3)
optimizer = torch.optim.Adam(model.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, STEPS)
for step in range(1, STEPS + 1):
    sequences, labels = tones(32)
    loss = nn.functional.cross_entropy(model(sequences), labels)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()
    if step % 100 == 0:
        print(f"step {step}: loss {loss.item():.3f}")

sequences, labels = tones(1000)
with torch.no_grad():
    print(f"accuracy on new tones {(model(sequences).argmax(1) == labels).float().mean():.1%}")
