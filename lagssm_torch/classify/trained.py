"""A model with all that it needs to label new files, and its checkpoint."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._runs import checkpoint_in, decoded, encoded
from ..band_energy import BandEnergy
from ..checkpoint import CheckpointError, load_checkpoint, read_extras
from ..data.dataset import Array, DataError, Series
from ..data.schema import Hints, Schema
from . import estimator, inputs, recordings
from .building import build_network
from .loop import outputs_for
from .recipe import Recipe
from .sound import in_frames

WINDOWS_AT_ONCE = 8  # that cover each row in prediction


@contextmanager
def with_places(series: Sequence[Series]) -> Iterator[None]:
    """The estimators' errors say X[7], and a user needs the file."""
    try:
        yield
    except ValueError as error:
        raise DataError(
            re.sub(r"X\[(\d+)\]", lambda at: series[int(at[1])].place, str(error))
        ) from None


@dataclass
class Trained:
    """What `jobs.train` and `jobs.load_run` return. `model` is a torch module, or an estimator."""

    recipe: Recipe
    classes: Sequence[str]
    feature_count: int
    features: Sequence[str] = ()
    schema: Schema | None = None
    length: int | None = None  # if all series had one
    sample_rate: int | None = None
    spacing: float | None = None  # the usual one of the rows' times
    data: str = ""
    hints: Hints = field(default_factory=Hints)
    longest: int | None = None  # of the series, in samples at `sample_rate`
    model: Any = None
    report: Any = None

    @property
    def labels_rows(self) -> bool:
        return self.schema is not None and self.schema.form == "recording"

    @cached_property
    def energy(self) -> BandEnergy:
        with torch.random.fork_rng([]):
            return BandEnergy(self.recipe.bands, self.sample_rate or 0, emphasis=True)

    def prepared(self, series: Sequence[Series]) -> list[Series]:
        """As the model sees them: sound in frames, and recordings cut at their gaps."""
        if self.labels_rows:
            return recordings.without_gaps(series, self.spacing)
        if self.recipe.bands:
            return in_frames(series, self.energy)
        for each in series:
            if self.sample_rate and each.rate not in (None, self.sample_rate):
                raise DataError(
                    f"{each.file} has {each.rate} Hz, but this model hears raw sound at "
                    f"{self.sample_rate} Hz"
                )
        return list(series)

    def _of_windows(self, piece: Series) -> Array:
        """Each row takes the latest window. Those before the end of the first take that one."""
        size = self.recipe.window or 0
        ends, cut = zip(
            *recordings.windows(piece, size, max(1, size // WINDOWS_AT_ONCE)), strict=True
        )
        with with_places(cut):
            outputs = estimator.outputs(self.model, cut, False)
        return outputs[(np.searchsorted(ends, np.arange(len(piece.values)), "right") - 1).clip(0)]

    def outputs(self, series: Sequence[Series]) -> Sequence[Array]:
        """The probabilities, or the number, for each prepared series or for each of its rows."""
        if self.recipe.window:
            return [self._of_windows(piece) for piece in series]
        with with_places(series):
            if self.recipe.model == "estimator":
                return list(estimator.outputs(self.model, series, bool(self.recipe.bands)))
            examples = inputs.examples_of(series, self.model, self.spacing)
        if not self.labels_rows:
            return list(outputs_for(self.model, examples, batch_size=50).softmax(1).numpy())
        rows = torch.arange(len(series))[:, None]
        return [outputs_for(self.model, examples[row], 1)[0].softmax(1).numpy() for row in rows]

    def predict(self, *data: str | Path, **options: Any) -> list[Any]:
        """As `jobs.predict`."""
        from .prediction import predictions

        return predictions(self, list(map(Path, data)), **options)

    def extras(self) -> dict[str, Tensor]:
        recipe = self.recipe
        sizes = [self.feature_count, len(self.classes), recipe.depth, recipe.channels, recipe.size]
        described = {
            "flags": asdict(recipe) | asdict(self.hints) | {"data": self.data},
            "class_names": self.classes,
            "feature_names": self.features,
            "schema": self.schema and asdict(self.schema),
            "sample_rate": self.sample_rate,
            "spacing": self.spacing,
        }
        extras = {name: encoded(value) for name, value in described.items() if value}
        lengths = {"length": self.length, "longest": self.longest}
        extras |= {name: torch.tensor(value) for name, value in lengths.items() if value}
        extras |= {} if isinstance(self.model, nn.Module) else estimator.as_tensors(self.model)
        return extras | {"sizes": torch.tensor(sizes)}

    @classmethod
    def load(cls, run: Path) -> tuple[Self, Mapping[str, Tensor]]:
        """And the checkpoint's extras."""
        extras = read_extras(path := checkpoint_in(run))
        if "flags" not in extras:
            raise CheckpointError(f"{path} was not written by lagssm train")
        flags = decoded(extras["flags"])
        names = ("class_names", "feature_names", "schema", "sample_rate", "spacing")
        classes, features, schema, rate, spacing = (
            decoded(extras[name]) if name in extras else None for name in names
        )
        recipe, (count, outputs) = (
            Recipe.among({"model": "network"} | flags),
            extras["sizes"][:2].tolist(),
        )
        self = cls(
            recipe,
            classes or list(map(str, range(outputs))),
            count,
            features or (),
            schema and Schema(**schema),
            int(extras["length"]) if "length" in extras else None,
            rate,
            spacing,
            flags["data"],
            Hints.among(flags),
            int(extras["longest"]) if "longest" in extras else None,
        )
        if recipe.model == "estimator":
            return replace(self, model=estimator.from_tensors(extras, recipe.regress)), extras
        with torch.random.fork_rng([]):
            self.model = build_network(recipe, count, outputs, self.labels_rows)
        load_checkpoint(self.model.eval(), path)
        return self, extras
