"""The command's flags, most of which come from the jobs' options."""

import argparse
from collections.abc import Collection
from dataclasses import fields
from functools import partial
from typing import Any

from .._options import Options, Reader, flag, list_of, one_of, switch
from ..capture import options as captures
from ..classify import recipe
from ..data.schema import Hints
from ..embed.options import Export

_Formatter = partial(argparse.HelpFormatter, max_help_position=26, width=100)


def _checking(read: Reader) -> Reader:
    def checked(text: str) -> Any:
        try:
            return read(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return checked


def _add(parser: argparse.ArgumentParser, kind: type[Options], only: Collection[str] = ()) -> None:
    group = parser.add_argument_group((kind.__doc__ or "").rstrip("."))
    for each in fields(kind):
        read, text = each.metadata["read"], each.metadata["help"]
        if not each.metadata["is_shown"] or (only and each.name not in only):
            continue
        if usual := each.default:
            text += f" (default: {' '.join(map(str, usual)) if type(usual) is tuple else usual})"
        form: dict[str, Any] = {"action": "store_true"}
        if isinstance(read, list_of):
            form = {"nargs": read.count or "+", "type": _checking(read.read), "metavar": "X"}
        elif read is not switch:
            form = {"type": _checking(read), "metavar": "X"}
        if isinstance(read, one_of):
            text = f"{', '.join(map(str, read.choices))}: {text}"
        group.add_argument(flag(each.name), help=text.replace("%", "%%"), **form)


def parser() -> argparse.ArgumentParser:
    """Flags that are not given stay out of its results, so that the jobs' own defaults hold."""
    top = argparse.ArgumentParser(
        "lagssm",
        description="With no command, it reports the installation.",
        formatter_class=_Formatter,
    )
    commands = top.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, usage: str, text: str) -> argparse.ArgumentParser:
        options: dict[str, Any] = {
            "argument_default": argparse.SUPPRESS,
            "formatter_class": _Formatter,
        }
        return commands.add_parser(
            name,
            prog=f"lagssm {name}",
            usage=f"lagssm {name} {usage}",
            help=text,
            description=f"It {text}.",
            **options,
        )

    own = command("train", "DATA --out RUN [flags]", "trains a classifier, and reports its score")
    own.add_argument(
        "source",
        nargs="?",
        metavar="DATA",
        help=f"a table, a .npz file, a folder of tables or sound; or {', '.join(recipe.BUILT_IN)}",
    )
    own.add_argument("--data", metavar="DATA", help="the same, as a flag")
    own.add_argument(
        "--predict", nargs="+", metavar="DATA", help="as lagssm predict, by the run in --out"
    )
    for kind in (recipe.Session, Hints, recipe.Task, recipe.Network, recipe.Memory):
        _add(own, kind)

    own = command("predict", "RUN DATA ... [--out FILE.csv]", "labels new files")
    own.add_argument("run", metavar="RUN", help="the folder that train wrote")
    own.add_argument(
        "data",
        nargs="+",
        metavar="DATA",
        help="files or folders; tables must have the columns of training",
    )
    own.add_argument("--out", metavar="FILE.csv", help="for the source, label and probability")
    own.add_argument(
        "--segments", action="store_true", help="for recordings, give stretches in place of rows"
    )
    _add(own, recipe.Session, ["device"])
    _add(own, Hints)

    own = command(
        "capture",
        "(--dry X ... --wet X ... | --takes X) --out RUN [flags]",
        "trains a model of an amp or a pedal",
    )
    for options in (captures.Sources, captures.Shape, captures.Session):
        _add(own, options)

    own = command(
        "run", "MODEL.lagssm IN.wav OUT.wav [KNOB ...]", "plays a sound file through a model"
    )
    for name, text in (
        ("model", "that capture or export wrote"),
        ("source", "sound at any rate"),
        ("target", "gets floats of 32 bits"),
    ):
        own.add_argument(
            name, metavar={"source": "IN", "target": "OUT"}.get(name, "MODEL"), help=text
        )
    own.add_argument("knobs", nargs="*", metavar="KNOB", help="values in order, or NAME=VALUE")
    own.add_argument(
        "--oversample", type=int, choices=(1, 2, 4), help="for fewer aliases (default: 1)"
    )

    own = command(
        "export", "RUN FILE [flags]", "writes a run's model as one C file, or for the runtime"
    )
    own.add_argument("run", metavar="RUN", help="the folder that train or capture wrote")
    own.add_argument("file", metavar="FILE", help="NAME.h or NAME.lagssm")
    _add(own, Export)

    own = command("check", "[flags]", "holds each kernel to a float64 loop, and times the layer")
    own.add_argument("--device", help="such as cuda or cuda:1 (default: cpu)")
    own.add_argument(
        "--shape", nargs=3, type=int, metavar=("BATCH", "CHANNELS", "LENGTH"), help="to time"
    )
    return top
