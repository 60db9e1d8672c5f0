"""Trains adaptive blocks to repeat eight tokens that lie at random among blanks.

It plots the steps that they learn. The memory holds still over blanks, and moves at each token.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import lagssm_torch as lag

SYMBOLS, WIDTH, PLACES, TOKENS = 16, 48, 120, 8


def examples(count: int) -> tuple[Tensor, Tensor]:
    """Symbol 0 is a blank, and 1 asks for the next token."""
    wanted = torch.randint(2, SYMBOLS, (count, TOKENS))
    places = torch.rand(count, PLACES).argsort(1)[:, :TOKENS].sort(1).values
    shown = wanted.new_zeros(count, PLACES).scatter(1, places, wanted)
    return torch.cat([shown, torch.ones_like(wanted)], 1), wanted


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=5000)
parser.add_argument("--out", type=Path, default=Path("runs/selective-copying.png"))
flags = parser.parse_args()

torch.manual_seed(0)
embedding, head = (
    nn.Embedding(SYMBOLS, WIDTH),
    nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, SYMBOLS)),
)
stack = lag.LagSSMStack(
    WIDTH, 2, dt=torch.logspace(-2.5, -0.5, WIDTH), learn_dt=True, adaptive=True
)
parameters = list(nn.ModuleList([embedding, stack, head]).parameters())
optimizer = torch.optim.Adam(parameters, betas=(0.9, 0.98), fused=True)
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, flags.steps, cycle_momentum=False)


def scores_of(tokens: Tensor) -> Tensor:
    return head(stack(embedding(tokens))[0][:, -TOKENS:])


for _ in range(flags.steps):
    tokens, wanted = examples(16)
    nn.functional.cross_entropy(scores_of(tokens).mT, wanted).backward()
    nn.utils.clip_grad_norm_(parameters, 1)
    optimizer.step()
    optimizer.zero_grad()
    schedule.step()

log_steps: list[Tensor] = []
for name, module in stack.named_modules():
    if name.endswith("step_map"):
        module.register_forward_hook(lambda _, __, result: log_steps.append(result[0]))
tokens, wanted = examples(500)
with torch.no_grad():
    print(f"{(scores_of(tokens).argmax(2) == wanted).double().mean():.1%} of tokens are right")

figure = Figure(figsize=(9, 5), layout="constrained")
for block, (axes, values) in enumerate(zip(figure.subplots(2), log_steps, strict=True)):
    picture = axes.imshow(values.T.exp(), aspect="auto", norm="log", vmin=0.01, vmax=100)
    axes.set_xticks(tokens[0, :PLACES].nonzero().flatten().tolist(), map(str, wanted[0].tolist()))
    axes.set(title=f"Block {block + 1}", ylabel="channel")
axes.set_xlabel("time, with the tokens marked")
figure.colorbar(picture, ax=figure.axes, label="step")
flags.out.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(flags.out)
print(f"wrote {flags.out}")
