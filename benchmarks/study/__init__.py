"""Our models beside their peers: the studies behind docs/tasks.md and docs/streaming.md."""

import sys
from pathlib import Path

# The backbone, the training loop and the readers are the training example's.
sys.path.append(str(Path(__file__).resolve().parents[2] / "examples"))
