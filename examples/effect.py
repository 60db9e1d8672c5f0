"""`lagssm capture`, from a clone. With no flags, it imitates a made-up pedal."""

import sys

from lagssm_torch import cli

cli.main(["capture", *sys.argv[1:]])
