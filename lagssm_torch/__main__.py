"""`python -m lagssm_torch` is the command `lagssm`."""

from .cli import main

main()
