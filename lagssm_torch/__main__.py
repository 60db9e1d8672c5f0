"""Reports the installation, and with --check tests and times it."""

import argparse
import os
import sys
from dataclasses import asdict

from . import build_info
from ._check import check

parser = argparse.ArgumentParser("python -m lagssm_torch", description=__doc__)
parser.add_argument("--check", action="store_true", help="hold each kernel to a float64 loop")
parser.add_argument("--device", help="to check, such as cuda or cuda:1 (default: cpu)")
parser.add_argument(
    "--shape", nargs=3, type=int, metavar=("BATCH", "CHANNELS", "LENGTH"), help="to time"
)
flags = parser.parse_args()
if not flags.check and (flags.device or flags.shape):
    parser.error("--device and --shape need --check")
if flags.shape and min(flags.shape) < 1:
    parser.error(f"--shape must have sizes of at least 1, got {flags.shape}")

for name, value in asdict(build_info()).items():
    print(f"{name}: {value}")
if flags.check:
    # Otherwise faulty kernels would give way to the portable form, and then seem to pass.
    os.environ["LAGSSM_CUDA_SKIP_CHECK"] = "1"
    sys.exit(0 if check(flags.device or "cpu", flags.shape) else 1)
