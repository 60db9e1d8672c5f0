"""A model of an amp, with what its file says of it, and its checkpoint."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from .._export import About, Knob, export
from .._runs import checkpoint_in, decoded, encoded
from ..checkpoint import CheckpointError, load_checkpoint, read_extras
from ..model import LagSSMModel
from .fitting import build_model


@dataclass
class Captured:
    """What `jobs.capture` and `jobs.load_run` return. Its model takes the sound and the knobs."""

    model: LagSSMModel
    sample_rate: int
    about: About | None = None
    error: float | None = None
    """The ESR on the sound that was held out, just after training."""
    aliases: dict[int, float] = field(default_factory=dict)

    def export(self, path: Path) -> None:
        export(self.model, path, self.sample_rate, about=self.about)

    def extras(self) -> dict[str, Tensor]:
        own = {"rate": self.sample_rate, "depth": len(self.model.stack.blocks), "tanh": True}
        described = {"about": encoded(asdict(self.about))} if self.about else {}
        return {name: torch.tensor(value) for name, value in own.items()} | described

    @classmethod
    def load(cls, run: Path) -> tuple[Self, Mapping[str, Tensor]]:
        """And the checkpoint's extras."""
        extras = read_extras(path := checkpoint_in(run))
        if "tanh" not in extras:
            raise CheckpointError(f"{path} was not written by lagssm capture")
        tensors = torch.load(path, weights_only=True)
        channels, size = tensors["model.stack.blocks.0.layer.C"].shape
        with torch.random.fork_rng([]):
            model = build_model(
                channels,
                int(extras["depth"]),
                size,
                sum(
                    name.endswith(".carrier_shift") for name in tensors if name.startswith("model.")
                ),
                knobs=tensors["model.encoder.weight"].shape[1] - 1,
            )
        load_checkpoint(model, path)
        own = decoded(extras["about"]) if "about" in extras else None
        about = own and About(**own | {"knobs": [Knob(*each) for each in own["knobs"]]})
        return cls(model.eval(), int(extras["rate"]), about), extras
