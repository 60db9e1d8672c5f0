import os

import pytest
import torch

os.environ["HF_HUB_OFFLINE"] = "1"


@pytest.fixture
def slow_signal():
    """Long enough for a layer with dt = 1e-4 to show any rounding of A."""
    return 1 + torch.randn(1, 30_000, 4) / 4
