"""Names and numbers as C. Users' text goes only into strings, where nothing in it can be code."""

import re
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np


def prefix_for(stem: str) -> str:
    """An identifier that is neither reserved nor shared with a name in another script."""
    coded = "".join(each if each.isascii() else f"_u{ord(each):x}_" for each in stem)
    name = re.sub(r"[^A-Za-z0-9]+", "_", coded).strip("_")
    return name if name[:1].isalpha() else f"model_{name}".rstrip("_")


def string(text: str) -> str:
    """Octal escapes have a fixed length, and keep quotes, trigraphs and comment marks inert."""
    content = text.encode(errors="backslashreplace")
    escaped = re.sub(rb"[^\w .,:;()+=<>-]", lambda found: b"\\%03o" % ord(found[0]), content)
    return f'"{escaped.decode()}"'


def number(value: Any) -> str:
    """The shortest text that gives the same float."""
    if not isinstance(value, float | np.floating):
        return str(int(value))
    single = np.float32(value)
    return f"{single if abs(single) >= np.finfo(np.float32).tiny else np.float32(0)!s}F"


def array(declaration: str, items: Iterable[str]) -> str:
    """No line may break within a string, so those have one each."""
    items = list(items)
    lines = [f"{item}," for item in items]
    if items[0][0] not in '"{':
        lines = textwrap.wrap(" ".join(lines), 96, break_on_hyphens=False)
    return f"static const {declaration}[] = {{\n    " + "\n    ".join(lines) + "\n};\n"
