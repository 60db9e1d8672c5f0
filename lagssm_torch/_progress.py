"""Jobs tell what they do through the logger "lagssm", which the command prints."""

import logging
import re
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

log = logging.getLogger("lagssm")
SECONDS_BETWEEN_LINES = 10
_Item = TypeVar("_Item")


def progress(items: Iterable[_Item], what: str, total: int, done: int = 0) -> Iterator[_Item]:
    """Shows a bar on a terminal. A log gets a line now and then instead."""
    if log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
        from tqdm import tqdm

        yield from tqdm(items, what, total, leave=False, initial=done, delay=1)
        return
    last = time.monotonic()
    for count, item in enumerate(items, done + 1):
        yield item
        if time.monotonic() - last > SECONDS_BETWEEN_LINES and log.isEnabledFor(logging.INFO):
            print(f"{what}: {count} of {total}", file=sys.stderr)
            last = time.monotonic()


def shown(text: str) -> str:
    """Users' text on one line, with nothing that a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", lambda found: repr(found[0])[1:-1], text)
