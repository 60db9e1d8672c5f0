"""Selective copying: eight of 14 tokens lie at random among 120 places, and must be repeated."""

import argparse
from typing import Any

import contest
import torch
from torch import Tensor, nn

import lagssm_torch as lag

SYMBOLS, WIDTH, DEPTH, PLACES, TOKENS = 16, 48, 2, 120, 8
MODELS = {"adaptive, N=4": (4, True), "adaptive, N=1": (1, True), "fixed, N=4": (4, False)}


def examples(count: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
    wanted = torch.randint(2, SYMBOLS, (count, TOKENS), generator=generator)
    places = torch.rand(count, PLACES, generator=generator).argsort(1)[:, :TOKENS].sort(1).values
    shown = wanted.new_zeros(count, PLACES).scatter(1, places, wanted)
    return torch.cat([shown, torch.ones_like(wanted)], 1), wanted


class Copier(nn.Module):
    def __init__(self, name: str, shortest: float) -> None:
        super().__init__()
        self.embedding = nn.Embedding(SYMBOLS, WIDTH)
        self.body: nn.Module
        if name == "GRU":
            self.body = nn.GRU(WIDTH, WIDTH, DEPTH, batch_first=True)
            for layer in range(DEPTH):  # its update gates start at timescales as long as ours
                dt = shortest * torch.logspace(0, 2, WIDTH)
                getattr(self.body, f"bias_hh_l{layer}").data[WIDTH : 2 * WIDTH] = -dt.expm1().log()
        else:
            size, adaptive = MODELS[name]
            memory: dict[str, Any] = {
                "basis": lag.bases.Legendre(size),
                "dt": shortest * torch.logspace(0, 2, WIDTH),
            }
            self.body = lag.LagSSMStack(WIDTH, DEPTH, **memory, learn_dt=True, adaptive=adaptive)
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, SYMBOLS))

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.body(self.embedding(tokens))[0][:, -TOKENS:])


def trial(
    seconds: float, name: str, settings: dict[str, Any], seed: int, tests: bool
) -> contest.Scores:
    torch.manual_seed(seed)
    model = Copier(name, settings["dt"])

    def loss() -> Tensor:
        tokens, wanted = examples(16)
        return nn.functional.cross_entropy(model(tokens).mT, wanted)

    steps = contest.train_for(seconds, model, settings["rate"], loss)
    tokens, wanted = examples(2000, torch.Generator().manual_seed(1000 + tests))
    with torch.no_grad():
        right = (model(tokens).argmax(2) == wanted).double().mean().item()
    parameters = sum(each.numel() for each in model.parameters())
    return {"% right": 100 * right, "steps": steps, "parameters": parameters}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    contest.add_flags(parser, "copying", seconds=60)
    flags = parser.parse_args()
    grid = [{"rate": rate, "dt": dt} for rate in (0.005, 0.02) for dt in (0.003, 0.03)]
    grid += [{"rate": 0.01, "dt": dt} for dt in (0.0003, 0.003)]
    contest.compare(trial, dict.fromkeys([*MODELS, "GRU"], grid), flags)
