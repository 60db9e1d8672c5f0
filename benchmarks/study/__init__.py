"""Which memory suits which task: the study behind docs/tasks.md."""

import sys
from pathlib import Path

# The backbone, the training loop and the readers are the training example's.
sys.path.append(str(Path(__file__).resolve().parents[2] / "examples"))
