"""The command line of train.py. A checkpoint remembers the flags that define its run."""

import argparse
import json
import math
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import lagssm_torch as lag

from .carriers import SPACINGS
from .columns import Hints
from .data import FASHION_MNIST
from .model import BASES, WARPS, natural_warp

SERIES_SUFFIXES = (".csv", ".tsv", ".ts")  # files for which the estimator is the default
BUILT_IN = ("mnist", "permuted-mnist", "fashion-mnist")
EPOCHS, FEWEST_STEPS = 7, 300  # by default; the steps are for a user's own data

# Where the data is, and how to read it. These are remembered, but free to change.
PLACES = ("data", "data_dir", "layout", "label_column", "id_column", "time_column", "decimal")
MEMORY = (
    "warp",
    "basis",
    "hold",
    "size",
    "dt_range",
    "learn_dt",
    "carrier",
    "band_width",
    "band_top",
    "learn_carrier",
    "front_size",
)
NETWORK = (
    *MEMORY,
    "kernel_scale",
    "timing_share",
    "channels",
    "depth",
    "pool",
    "segments",
    "front_stride",
    "front_dropout",
    "dropout",
    "smoothing",
    "epochs",
    "batch_size",
    "rate",
)
RECIPE = (*NETWORK, "model", "seed", "limit")

# In place of the flags' own defaults.
PRESETS: dict[str, dict[str, Any]] = {
    "fashion-mnist": {"epochs": 1},
    "permuted-mnist": {
        "front_size": 512,
        "front_dropout": 0.45,
        "size": 1,
        "channels": 256,
        "depth": 3,
        "dropout": 0.1,
        "smoothing": 0.1,
        "batch_size": 256,
        "rate": 3e-3,
        "epochs": 100,
    },
}
# For a folder of sound, unless a flag chooses the memory. It was tuned on spoken digits at 8 kHz.
SOUND: dict[str, Any] = {
    "warp": "window",
    "size": 4,
    "carrier": "linear",
    "learn_dt": True,
    "learn_carrier": True,
    "dt_range": [5e-3, 5e-2],
    "kernel_scale": 3.0,
    "timing_share": 0.1,
    "channels": 32,
    "depth": 3,
    "pool": None,  # which waits for the sample rate
    "batch_size": 8,
    "rate": 1e-2,
}
POOLED_SECONDS = 0.004


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, got {text!r}")
    return int(text)


def whole(text: str) -> int:
    return 0 if text == "0" else count(text)


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"expected a positive number, got {text!r}")
    return float(text)


def share(text: str) -> float:
    if not 0 <= float(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a number from 0 to under 1, got {text!r}")
    return float(text)


def device(text: str) -> torch.device:
    """A device that works here. Under torchrun, "cuda" is the rank's own."""
    try:
        place = torch.device(text)
        if place == torch.device("cuda"):
            place = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
        torch.zeros(1, device=place).item()
    except (AssertionError, ImportError, RuntimeError) as error:
        reason = str(error).partition("\n")[0]
        raise argparse.ArgumentTypeError(f"cannot compute on {text!r}: {reason}") from None
    return place


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description="Trains a sequence classifier.",
        epilog=f"Some data have defaults of their own: {PRESETS}. A folder of sound has {SOUND}",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add(
        "--data",
        default="mnist",
        help=f"{', '.join(BUILT_IN)}, a .csv, .tsv, .ts or .npz file, or a folder of WAV files",
    )
    add(
        "--model",
        choices=["estimator", "network"],
        help="fixed memories and a ridge regression, or trained blocks; "
        "by default the estimator for .csv, .tsv and .ts, and else the network",
    )
    for role, what in (("label", "labels"), ("id", "series' names"), ("time", "time stamps")):
        add(f"--{role}-column", help=f"of a table's {what}: its name, its number from 1, or last")
    add("--decimal", choices=["point", "comma"], help="a table's mark, if its numbers do not show")
    add("--layout", choices=["steps-first", "features-first"], help="of a .npz file's sequences")
    add("--data-dir", help=f"IDX files, for permuted-mnist or fashion-mnist (else {FASHION_MNIST})")
    add("--limit", type=count, help="use at most this many training and held-out examples")
    add("--warp", choices=list(WARPS), help="by default, the one that suits the basis")
    add("--basis", choices=list(BASES), default="legendre", help="the memory's basis")
    add("--hold", choices=["zoh", "foh", "dirac"], default="zoh", help="the signal between samples")
    add("--size", type=count, default=64, help="numbers in each state")
    add(
        "--dt-range",
        type=positive,
        nargs=2,
        default=[1e-3, 1e-1],
        metavar=("FROM", "TO"),
        help="the ends of the 16 timescales",
    )
    add("--learn-dt", action="store_true", help="learn the timescales")
    add(
        "--carrier", choices=SPACINGS, help="give each channel of the first block a band, so spaced"
    )
    add("--band-width", type=positive, default=2.0, help="of those bands, over their spacing")
    add("--band-top", type=positive, default=0.5, help="where they end, in cycles a sample")
    add("--learn-carrier", action="store_true", help="learn where the bands lie")
    add("--kernel-scale", type=positive, default=1.0, help="of each layer's C at the start")
    add(
        "--timing-share",
        type=positive,
        default=1.0,
        help="of the learning rate, for dt and carriers",
    )
    add("--channels", type=count, default=48, help="the model's width")
    add("--depth", type=count, default=2, help="blocks")
    add("--pool", type=count, default=1, help="steps to average after the first block")
    add("--segments", type=count, default=1, help="parts of a sequence that the head tells apart")
    add(
        "--front-size",
        type=whole,
        help="numbers in a memory of the input, which the blocks read; 0 for none",
    )
    add("--front-stride", type=count, help="samples between two reads; by default, all")
    add("--front-dropout", type=share, default=0.0, help="of what is read")
    add("--dropout", type=share, default=0.0, help="in each block")
    add("--smoothing", type=share, default=0.0, help="of the labels")
    add(
        "--epochs",
        type=count,
        help=f"passes over the data: {EPOCHS}, or as many as give your own {FEWEST_STEPS} steps",
    )
    add("--batch-size", type=count, default=32, help="over all ranks")
    add("--rate", type=positive, default=2e-2, help="the peak learning rate")
    add("--seed", type=int, default=0, help="for the weights and the order of examples")
    add("--device", type=device, default="cpu", help="such as cuda or cuda:1")
    add("--out", type=Path, default=Path("runs/classifier"), help="for the checkpoint and the plot")
    add("--stop-after", type=count, help="pause once this many steps are done")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--resume", action="store_true", help="continue the run in --out")
    mode.add_argument("--evaluate", action="store_true", help="score the checkpoint in --out")
    mode.add_argument(
        "--predict",
        type=Path,
        nargs="+",
        metavar="PATH",
        help="label files, or folders of WAV files, with the checkpoint in --out",
    )
    return parser


def _refuse_network_flags(parser: argparse.ArgumentParser, flags: argparse.Namespace) -> None:
    given = [
        name
        for name in (*NETWORK, "resume", "stop_after")
        if getattr(flags, name) != parser.get_default(name)
    ]
    for name in given + ["device"] * (flags.device.type != "cpu"):
        parser.error(f"--{name.replace('_', '-')} is for --model network, but got the estimator")


def _preset(flags: argparse.Namespace, arguments: list[str] | None) -> dict[str, Any]:
    if flags.data in BUILT_IN or flags.model == "estimator" or not Path(flags.data).is_dir():
        return PRESETS.get(flags.data, {})
    given = _parser().parse_args(arguments, argparse.Namespace(**dict.fromkeys(MEMORY)))
    return SOUND if all(getattr(given, name) is None for name in MEMORY) else {}


def parse_flags(arguments: list[str] | None) -> argparse.Namespace:
    parser = _parser()
    flags = parser.parse_args(arguments)
    flags.checkpoint = flags.out / "checkpoint.pt"
    if flags.resume or flags.evaluate or flags.predict:
        extras = lag.read_extras(flags.checkpoint)
        if "flags" not in extras:
            parser.error(f"{flags.checkpoint} was not written by this script")
        saved = {name: parser.get_default(name) for name in RECIPE}  # for flags newer than the file
        saved |= {"model": "network"} | decoded(extras["flags"])
        parser.set_defaults(**saved, checkpoint=flags.checkpoint)
        flags = parser.parse_args(arguments)
        for name in RECIPE:
            if getattr(flags, name) != saved[name]:
                parser.error(
                    f"--{name.replace('_', '-')} is {getattr(flags, name)}, "
                    f"but {flags.checkpoint} has {saved[name]}"
                )
    else:
        parser.set_defaults(**_preset(flags, arguments), checkpoint=flags.checkpoint)
        flags = parser.parse_args(arguments)
    is_series_file = Path(flags.data).suffix.lower() in SERIES_SUFFIXES
    flags.model = flags.model or ("estimator" if is_series_file else "network")
    if flags.model == "estimator":
        _refuse_network_flags(parser, flags)
        return flags
    if flags.data in BUILT_IN:
        flags.epochs = flags.epochs or EPOCHS
    if flags.learn_carrier and not flags.carrier:
        parser.error(f"--learn-carrier needs a --carrier among {SPACINGS}; got none")
    if flags.front_stride and not flags.front_size:
        parser.error(
            f"--front-stride is {flags.front_stride}, which needs a --front-size; got none"
        )
    if (flags.pool or 1) > 1 and flags.depth == 1:
        parser.error(f"--pool is {flags.pool}, which needs a --depth of 2 or more; got 1")
    flags.warp = flags.warp or natural_warp(flags.basis)
    return flags


def table_hints(flags: argparse.Namespace) -> Hints:
    return Hints(flags.label_column, flags.id_column, flags.time_column, flags.decimal)


def epochs_for(examples: int, batch_size: int) -> int:
    return max(EPOCHS, math.ceil(FEWEST_STEPS / math.ceil(examples / batch_size)))


def pool_for(sample_rate: int, depth: int) -> int:
    return max(1, round(POOLED_SECONDS * sample_rate)) if depth > 1 else 1


def encoded(value: Any) -> Tensor:
    """As JSON in bytes, since a checkpoint holds tensors alone."""
    return torch.tensor(list(json.dumps(value).encode()), dtype=torch.uint8)


def decoded(tensor: Tensor) -> Any:
    return json.loads(bytes(tensor.tolist()))


def as_tensor(flags: argparse.Namespace) -> Tensor:
    return encoded({name: getattr(flags, name) for name in (*PLACES, *RECIPE)})
