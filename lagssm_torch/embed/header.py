"""One C file from the templates in c/: it takes those that a model needs, and fills in its numbers.

Templates name everything `model_` or `MODEL_`. They test for a model's parts by `#if MODEL_HAS_X`,
and include sizes.h and weights.h, which stand in for what is filled in.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..checkpoint import write_whole
from . import text

# Bytes of each template's code and of the maths library's that it calls, rounded up from GCC 12 at
# -Os on a Cortex-M4.
CODE_BYTES = {"stream.h": 600, "series.h": 1000, "estimator.h": 1700, "blocks.h": 700}
CODE_BYTES |= {"adaptive.h": 1200, "fixed.h": 400, "norm.h": 2600, "bands.h": 1300, "names.h": 900}
FRAME_BYTES = 256  # of the stack, for registers and return addresses
MOST_BYTES = 64 << 20
_TYPES = {"f": ("float", 4), "i2": ("short", 2), "i1": ("signed char", 1), "i8": ("long", 4)}


class Cost(NamedTuple):
    """Of a model in C, on a 32-bit processor. Code and stack are estimates, which err upward."""

    weights: int
    code: int
    state: int
    stack: int
    multiply_adds: int

    @property
    def flash(self) -> int:
        return self.weights + self.code

    @property
    def ram(self) -> int:
        return self.state + self.stack

    def __str__(self) -> str:
        return (
            f"flash: {self.flash} bytes ({self.weights} of weights, and at most {self.code} of "
            "code)\n"
            f"RAM: {self.ram} bytes ({self.state} of state, and at most {self.stack} of stack)\n"
            f"{self.multiply_adds} multiply-adds a sample"
        )


@dataclass
class Header:
    """What a model fills in. Its parts add to the counts as they go."""

    template: str
    sizes: dict[str, Any] = field(default_factory=dict)
    parts: set[str] = field(default_factory=set)
    tables: list[str] = field(default_factory=list)
    names: dict[str, Sequence[str]] = field(default_factory=dict)
    weight_bytes: int = 0
    state_words: int = 0
    stack_words: int = 0
    multiply_adds: float = 0
    _stored: dict[bytes, str] = field(default_factory=dict)

    def padded(self, count: int) -> int:
        return count + -count % self.sizes["GROUP"]

    def linear(self, weight: Any, bias: Any = 0.0) -> Any:
        """As model_linear reads it, from (outputs, inputs) and (outputs,)."""
        rows = np.column_stack([np.broadcast_to(bias, len(weight)), weight])
        rows = np.pad(rows, ((0, self.padded(len(rows)) - len(rows)), (0, 0)))
        return rows.reshape(-1, self.sizes["GROUP"], rows.shape[1]).swapaxes(1, 2).ravel()

    def add(self, name: str, values: Any, is_shared: bool = False) -> str:
        """Returns the array's name. If it `is_shared`, that may be of an equal one."""
        values = np.ravel(values)
        if is_shared and self._stored.setdefault(values.tobytes(), name) != name:
            return f"model_{self._stored[values.tobytes()]}"
        if not (np.abs(values) <= np.finfo(np.float32).max).all():
            raise ValueError(f"the model's {name} has values that are not finite in float32")
        kind, size = _TYPES["f" if values.dtype.kind == "f" else values.dtype.str[1:]]
        self.weight_bytes += -(-size * len(values) // 4) * 4
        if self.weight_bytes > MOST_BYTES:
            raise ValueError(f"the model has over {MOST_BYTES} bytes, which is the limit for C")
        self.tables.append(text.array(f"{kind} model_{name}", map(text.number, values)))
        return f"model_{name}"

    def _lines(self, name: str, seen: set[str]) -> Iterator[str]:
        """Without the branches for parts that the model lacks, and with each include in place."""
        seen.add(name)
        if name in ("sizes.h", "weights.h"):
            yield from self._lines("types.h", seen) if "types.h" not in seen else ()
            yield from [*self.tables, "@names"] if name == "weights.h" else ()
            return
        branches: list[bool | None] = []  # None where the compiler is to choose
        for line in (resources.files(__package__) / "c" / name).read_text().splitlines():
            if line.startswith("#if"):
                asked = set(re.findall(r"MODEL_HAS_(\w+)", line))
                branches.append(bool(asked & self.parts) if asked else None)
            is_ours = line.startswith(("#if", "#else", "#endif")) and branches[-1] is not None
            if line == "#else" and is_ours:
                branches[-1] = not branches[-1]
            if not is_ours and False not in branches and line != "#pragma once":
                if not (included := re.fullmatch(r'#include "(.*)"', line)):
                    yield line
                elif included[1] not in seen:
                    yield from self._lines(included[1], seen)
            if line == "#endif":
                branches.pop()

    @property
    def cost(self) -> Cost:
        seen: set[str] = set()
        list(self._lines(self.template, seen))
        strings = [name for names in self.names.values() for name in names]
        return Cost(
            self.weight_bytes + sum(8 + len(name.encode(errors="replace")) for name in strings),
            sum(CODE_BYTES.get(name, 0) for name in seen - ({"names.h"} if not strings else set())),
            4 * self.state_words,
            4 * self.stack_words + FRAME_BYTES,
            round(self.multiply_adds),
        )

    def write(self, path: Path) -> Cost:
        cost, prefix = self.cost, text.prefix_for(path.stem)
        purpose, *lines = self._lines(self.template, set())
        top = ["// Written by lagssm. It is C99, and C++ too.", purpose, "//"]
        top += ["//   static model_state state;", "//   model_reset(&state);"]
        top += ["//   model_step(&state, inputs, outputs);  // one sample", "//"]
        top += [f"// {line}" for line in str(cost).splitlines()]
        top += ["#ifndef MODEL_INCLUDED", "#define MODEL_INCLUDED", ""]
        top += [f"#define MODEL_{name} {text.number(value)}" for name, value in self.sizes.items()]
        source = re.sub(r"\n{3,}", "\n\n", "\n".join([*top, *lines, "", "#endif", ""]))
        source = re.sub(
            r"\b(model|MODEL)_",
            lambda at: f"{prefix if at[1].islower() else prefix.upper()}_",
            source,
        )
        # Last, so that no name of the user's is taken for one of ours.
        names = (
            text.array(f"char* const {prefix}_{kind}_names", map(text.string, own))
            for kind, own in self.names.items()
        )
        write_whole(
            path, lambda file: file.write(source.replace("@names", "".join(names)).encode())
        )
        return cost
