"""Opens what earlier releases stored. csrc/lagssm/stored/ does the same in C++."""

import io
import re
import sys
import zipfile
from importlib import import_module
from types import SimpleNamespace
from typing import IO, Any

from ._nn.checker import BufferChecker


def _keeper(memory: Any, hold: str, timing: list[float], was_filled: bool, *form: Any) -> Any:
    return BufferChecker(memory, hold, timing, was_filled, *(form or [(not timing, False, False)]))


class _OldBank:
    @property
    def Bank(self) -> Any:
        return import_module("lagssm_torch.estimators").Bank  # which imports scikit-learn


# Modules that pickles name.
sys.modules["lagssm_torch._bank"] = _OldBank()  # type: ignore[assignment]
sys.modules["lagssm_torch._buffers"] = SimpleNamespace(Keeper=_keeper)  # type: ignore[assignment]


def restore_layer(layer: Any) -> None:
    """Gives an unpickled layer what it has gained since 0.2.0 or earlier."""
    own = vars(layer)
    if "hold" in own:
        for name, value in (
            ("bidirectional", False),
            ("learn_carrier", False),
            ("_initial_carrier", []),
        ):
            own.setdefault(name, value)
    own["_checker"] = own.pop("_keeper", None) or layer._new_checker(was_filled=True)
    # These ran with a warning in narrower types.
    for name in ("A", "B"):
        if layer._buffers.get(name) is not None:
            layer._buffers[name] = layer._buffers[name].double()
    for name in ("log_dt", "carrier_shift"):
        if (parameter := layer._parameters.get(name)) is not None and parameter.element_size() < 4:
            parameter.data = parameter.data.float()


def restore_block(block: Any) -> None:
    own = vars(block)
    own.setdefault("dropout", 0.0)
    own.setdefault("kind", "gated")
    if "step_map" not in block._modules:
        own.setdefault("step_map", None)
    if "channels" not in own:
        block.channels = block.mix.in_features


def with_plain_record_names(file: IO[bytes]) -> IO[bytes] | None:
    """A copy, if a C++ program numbered the records in its locale, as in "data/1,000"."""
    if not zipfile.is_zipfile(file):
        return None
    archive, copy = zipfile.ZipFile(file, metadata_encoding="latin-1"), io.BytesIO()
    names = {name: re.sub(r"(?<=\d)[^\d/](?=\d+$)", "", name) for name in archive.namelist()}
    if all(old == new for old, new in names.items()):
        return None
    with zipfile.ZipFile(copy, "w") as plain:
        for old, new in names.items():
            plain.writestr(new, archive.read(old))
    copy.seek(0)
    return copy
