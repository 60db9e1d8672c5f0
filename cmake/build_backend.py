"""Setuptools' backend, asking for torch only when a build needs one and the user has none."""

import sys
import sysconfig
from importlib import metadata
from typing import Any

from setuptools import build_meta
from setuptools.build_meta import *  # noqa: F403

ANY_TORCH = "torch>=2.13"


def find_torch() -> metadata.Distribution | None:
    """The torch of the environment being installed into, which build isolation hides from import.

    The library is tied to one minor version, so building against any other torch would make pip
    replace the user's own.
    """
    places = [sysconfig.get_path("platlib"), *sys.path]
    return next(iter(metadata.distributions(name="torch", path=places)), None)


def get_requires_for_build_wheel(config_settings: dict[str, Any] | None = None) -> list[str]:
    torch = [] if find_torch() else [ANY_TORCH]
    return [*build_meta.get_requires_for_build_wheel(config_settings), *torch]


get_requires_for_build_editable = get_requires_for_build_wheel
