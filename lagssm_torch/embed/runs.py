"""The job of `lagssm export`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._export import export
from .._options import refuse_unknown
from .._progress import log, shown
from ..capture.captured import Captured
from ..classify.labeller import RowLabeller
from ..classify.trained import WINDOWS_AT_ONCE, Trained
from .header import Cost, Header
from .models import Context, header_for
from .options import Export
from .shrinking import shrunk


def header_of(run: Trained | Captured, rate: float | None = None) -> Header:
    has_bands = isinstance(run, Trained) and run.recipe.bands
    if rate and run.sample_rate and rate != run.sample_rate and not has_bands:
        raise ValueError(
            f"--sample-rate is {rate:g}, but in C this model runs at the {run.sample_rate} Hz of "
            "training alone"
        )
    rate = rate or run.sample_rate
    if isinstance(run, Captured):
        knobs = [knob.name for knob in run.about.knobs] if run.about else []
        return header_for(run.model, Context(rate, ["sound", *knobs], about=run.about))
    window, energy, longest = run.recipe.window, run.energy if has_bands else None, run.longest
    length = window or run.length
    if energy and run.recipe.model == "estimator":
        length, longest = None, longest and int(longest * energy.frame_rate / energy.sample_rate)
    hop = max(1, (window or 0) // WINDOWS_AT_ONCE)
    context = Context(rate, run.features, run.classes, energy, length, longest, hop)
    header = header_for(run.model, context)
    header.sizes |= {"SPACING": run.spacing} if run.spacing else {}
    return header


def _for_the_runtime(run: Trained | Captured, path: Path, rate: float | None) -> None:
    if isinstance(run, Captured):
        if rate:
            raise ValueError("--sample-rate is for a .h file; the runtime plays at any rate")
        run.export(path)
    elif isinstance(run.model, RowLabeller):
        export(run.model.in_own_units(), path, rate or 1 / (run.spacing or 1))
        log.info(
            shown(f"its inputs are {list(run.features)}, and its outputs score {list(run.classes)}")
        )
    else:
        kind = "an estimator" if run.recipe.model == "estimator" else "a network for whole series"
        raise ValueError(f"the runtime cannot hold {kind}; export it as {path.with_suffix('.h')}")


def export_run(run: Trained | Captured, path: Path, given: Mapping[str, Any]) -> Cost | None:
    refuse_unknown(given, Export)
    options, suffix = Export.among(given), path.suffix.lower()
    if suffix not in (".h", ".lagssm") or not path.parent.is_dir():
        raise ValueError(f"FILE must be NAME.h or NAME.lagssm, in a folder that exists, got {path}")
    if suffix == ".lagssm":
        if options.flash:
            raise ValueError(f"--flash is for a .h file, got {path}")
        _for_the_runtime(run, path, options.sample_rate)
        log.info(shown(f"wrote {path}"))
        return None

    def flash_of(run: Trained | Captured) -> int:
        return header_of(run, options.sample_rate).cost.flash

    if options.flash and (flash := flash_of(run)) > options.flash:
        if isinstance(run, Captured) or run.recipe.model != "estimator":
            raise ValueError(
                f"--flash is {options.flash}, but this network takes {flash} bytes, and only an "
                "estimator can be shrunk. Train it with fewer --channels, or a lesser --depth"
            )
        if not Path(data := options.data or run.data).exists():
            raise FileNotFoundError(f"--flash refits on {data}, which is missing; give --data")
        run = shrunk(run, options.flash, flash_of, data)
    cost = header_of(run, options.sample_rate).write(path)
    log.info(f"{cost}\nwrote {shown(str(path))}")
    return cost
