"""`python -m lagssm_torch` reports the installation."""

from dataclasses import asdict

from . import build_info

for name, value in asdict(build_info()).items():
    print(f"{name}: {value}")
