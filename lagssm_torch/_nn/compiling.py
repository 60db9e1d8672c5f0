"""Imported only while torch.compile traces, since importing the compiler takes seconds."""

from collections.abc import Callable
from typing import Any

import torch


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def call_while_tracing(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)
