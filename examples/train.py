"""`lagssm train`, from a clone. With no flags, it classifies digits a pixel at a time."""

import sys

from lagssm_torch import cli

cli.main(["train", *sys.argv[1:]])
