"""The command line of train.py. A checkpoint remembers the flags that define its run."""

import argparse
import json
import math
from pathlib import Path

import torch
from torch import Tensor

import lagssm_torch as lag

from .data import FASHION_MNIST
from .model import BASES, WARPS, natural_warp

PLACES = ("data", "data_dir")  # remembered, but free to move
RECIPE = (
    "warp",
    "basis",
    "hold",
    "size",
    "learn_dt",
    "channels",
    "depth",
    "epochs",
    "batch_size",
    "rate",
    "seed",
    "limit",
)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, got {text!r}")
    return int(text)


def _positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"expected a positive number, got {text!r}")
    return float(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description="Trains a sequence classifier.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add(
        "--data", default="mnist", help="mnist, fashion-mnist, a .npz file or a folder of WAV files"
    )
    add("--data-dir", default=str(FASHION_MNIST), help="the IDX files, for fashion-mnist")
    add("--limit", type=_count, help="use at most this many training and held-out examples")
    add("--warp", choices=list(WARPS), help="by default, the one that suits the basis")
    add("--basis", choices=list(BASES), default="legendre", help="the memory's basis")
    add("--hold", choices=["zoh", "foh", "dirac"], default="zoh", help="the signal between samples")
    add("--size", type=_count, default=64, help="numbers in each state")
    add("--learn-dt", action="store_true", help="learn the timescales")
    add("--channels", type=_count, default=48, help="the model's width")
    add("--depth", type=_count, default=2, help="blocks")
    add("--epochs", type=_count, help="by default 1 for fashion-mnist, and otherwise 7")
    add("--batch-size", type=_count, default=32, help="over all ranks")
    add("--rate", type=_positive, default=2e-2, help="the peak learning rate")
    add("--seed", type=int, default=0, help="for the weights and the order of examples")
    add("--out", type=Path, default=Path("runs/classifier"), help="for the checkpoint and the plot")
    add("--stop-after", type=_count, help="pause once this many steps are done")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--resume", action="store_true", help="continue the run in --out")
    mode.add_argument("--evaluate", action="store_true", help="score the checkpoint in --out")
    return parser


def parse_flags(arguments: list[str] | None) -> argparse.Namespace:
    parser = _parser()
    flags = parser.parse_args(arguments)
    flags.checkpoint = flags.out / "checkpoint.pt"
    if flags.resume or flags.evaluate:
        extras = lag.read_extras(flags.checkpoint)
        if "flags" not in extras:
            parser.error(f"{flags.checkpoint} was not written by this script")
        saved = json.loads(bytes(extras["flags"].tolist()))
        parser.set_defaults(**saved, checkpoint=flags.checkpoint)
        flags = parser.parse_args(arguments)
        for name in RECIPE:
            if getattr(flags, name) != saved[name]:
                parser.error(
                    f"--{name.replace('_', '-')} is {getattr(flags, name)}, "
                    f"but {flags.checkpoint} has {saved[name]}"
                )
    flags.warp = flags.warp or natural_warp(flags.basis)
    flags.epochs = flags.epochs or (1 if flags.data == "fashion-mnist" else 7)
    return flags


def as_tensor(flags: argparse.Namespace) -> Tensor:
    text = json.dumps({name: getattr(flags, name) for name in (*PLACES, *RECIPE)})
    return torch.tensor(list(text.encode()), dtype=torch.uint8)
