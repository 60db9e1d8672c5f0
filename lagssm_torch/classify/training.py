"""The job of `lagssm train`: read, hold out, fit, report and save."""

import os
import time
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._options import flag, refuse_unknown
from .._progress import log, progress, shown
from .._runs import RunFolder, decoded, encoded
from ..data.dataset import Array, DataError, Dataset, Series
from ..data.files import read_labelled
from ..data.schema import Hints, brief
from ..layer import frozen
from . import fitting, images, pictures, recordings
from .labels import as_numbers, check_labels
from .prediction import in_order_of
from .recipe import BUILT_IN, Recipe, Session, recipe_for
from .report import Outcomes, RegressionReport, Report
from .splits import Split, at_random, splits_of
from .trained import Trained

ROWS_IN_A_BATCH = 8192  # of crops


def read(data: str, hints: Hints, folder: str | None) -> Dataset:
    return images.built_in(data, folder) if data in BUILT_IN else read_labelled(Path(data), hints)


def new_run(data: str, found: Dataset, hints: Hints, given: Mapping[str, Any]) -> Trained:
    kind = "recordings" if found.labels_rows else "sound" if found.is_sound else "table"
    kind = data if data in BUILT_IN else "arrays" if data.lower().endswith(".npz") else kind
    own: dict[str, Any] = {}
    if (
        found.labels_rows
        and not given.get("window")
        and given.get("model") != "estimator"
        and not given.get("regress")
    ):
        seen = [each for each in found.series if not each.is_held_out]
        crop = Recipe.among(given).crop or recordings.crop_for(seen)
        own = {"crop": crop, "dt_range": (min(5 / crop, 0.1), 1.0)}
        own["batch_size"] = max(1, ROWS_IN_A_BATCH // crop)
    lengths = {len(each.values) for each in found.series}
    rate = min(each.rate or 0 for each in found.series)  # so that every clip has every band
    return Trained(
        recipe := recipe_for(kind, own | dict(given)),
        () if recipe.regress else found.classes,
        found.feature_count,
        found.features,
        found.schema,
        max(lengths) if len(lengths) == 1 else None,
        rate or None,
        recordings.spacing_of(found.series),
        data if data in BUILT_IN else str(Path(data).resolve()),
        hints,
        max(len(each.values) * (rate or 1) // (each.rate or 1) for each in found.series),
    )


def _check_same(
    run: Trained, data: str, found: Dataset, given: Mapping[str, Any], extras: Mapping[str, Tensor]
) -> None:
    asked = replace(run.recipe, **{name: given[name] for name in given.keys() & asdict(run.recipe)})
    for name, value in asdict(asked).items():
        if value != getattr(run.recipe, name):
            raise ValueError(
                f"{flag(name)} is {value}, but the run has {getattr(run.recipe, name)}"
            )
    if "class_names" in extras and list(found.classes) != list(run.classes):
        raise DataError(
            f"{data} has the classes {list(found.classes)}, but the run has {list(run.classes)}"
        )


def _description(found: Dataset, split: Split) -> str:
    lengths = [len(each.values) for each in found.series]
    features = f"{found.feature_count} feature{'s' * (found.feature_count > 1)}"
    features += f" ({brief(found.features)})" * bool(found.features)
    features += " and a time" * (found.series[0].times is not None)
    counts = [len(fitting.labels_in(part)) for part in split[:2]]
    return (
        f"read {counts[0]} {'labelled rows' if found.labels_rows else 'series'} to train on and "
        f"{counts[1]} to hold out: "
        f"{' to '.join(map(str, sorted({min(lengths), max(lengths)})))} steps, each with "
        f"{features}, in {len(found.classes)} classes"
    )


def _fingerprints(series: Sequence[Series]) -> Tensor:
    return torch.tensor([zlib.crc32(each.values[-64:].tobytes()) for each in series])


def report_of(run: Trained, outcomes: Sequence[Outcomes], values: Array | None) -> Any:
    joined = Outcomes(*map(np.concatenate, zip(*outcomes, strict=True)))
    return Report.of(joined, run.classes) if values is None else RegressionReport.of(joined, values)


def _cross_validated(
    run: Trained, splits: Sequence[Split], values: Array | None, device: torch.device
) -> Any:
    outcomes = []
    for fold, (training, held_out, how) in enumerate(splits):
        log.info(f"fold {fold + 1} of {len(splits)}, held out {how}")
        if run.recipe.model == "estimator":
            own = fitting.fit_estimator(run, training, values)
        else:
            own = fitting.new_network(run, training)
            own.model.to(device)
            loop = fitting.loop_for(own, training)
            for _ in progress(loop.steps(), "steps", loop.total):
                pass
        outcomes.append(fitting.scored(own, training, held_out, values, fold))
    return report_of(run, outcomes, values)


@contextmanager
def _on_device(device: torch.device) -> Iterator[torch.device]:
    """Under torchrun, it joins the other ranks, and "cuda" is this one's own."""
    if "WORLD_SIZE" not in os.environ:
        yield device
        return
    if device.type == "cuda":
        device = torch.device(
            "cuda", int(os.environ["LOCAL_RANK"]) if device.index is None else device.index
        )
        torch.cuda.set_device(device)
    dist.init_process_group(dist.get_default_backend_for_device(device))
    try:
        yield device
    finally:
        dist.destroy_process_group()


def _fit_network(
    run: Trained,
    split: Split,
    session: Session,
    folder: RunFolder | None,
    marks: dict[str, Tensor],
    saved: Mapping[str, Tensor] | None,
) -> Trained:
    run = run if saved else fitting.new_network(run, split.training)
    layer = next(
        each for name, each in run.model.named_modules() if name.endswith("blocks.0.layer")
    )
    untrained = frozen(layer) if run.recipe.carrier and not saved else None
    log.info(
        f"training {sum(each.numel() for each in run.model.parameters())} parameters, with {layer}"
    )

    def save(state: Mapping[str, Tensor]) -> None:
        if folder:
            folder.save(run.model, run.extras() | marks | dict(state))

    with _on_device(session.device) as device:
        run.model.to(device)
        curves = fitting.train_network(run, *split[:2], save, saved, session.stop_after)
    if folder:
        pictures.plot_curves(*curves, folder.path / "curves.png")
        if run.recipe.carrier:
            pictures.plot_bands(layer, untrained, run.sample_rate, folder.path / "bands.png")
    return run


def split_for(
    run: Trained, found: Dataset, folds: int | None = None, is_at_random: bool = False
) -> list[Split]:
    """`found` has prepared series."""
    is_own = any(each.is_held_out for each in found.series)
    if is_own and run.data in BUILT_IN and not folds:
        parts = (
            [each for each in found.series if each.is_held_out == held] for held in (False, True)
        )
        splits = [Split(next(parts), next(parts), "as is official")]
    elif is_at_random and not is_own:
        splits = at_random(found.series, folds, not run.recipe.regress)
    else:
        splits = splits_of(found, folds, not run.recipe.regress)
    return [
        Split(training[: run.recipe.limit], held[: run.recipe.limit], how)
        for training, held, how in splits
    ]


def train(data: str | None, given: Mapping[str, Any]) -> Trained:
    started = time.perf_counter()
    refuse_unknown(given, Session, Hints, Recipe)
    session, leads = Session.among(given), fitting.is_first_rank()
    Recipe.among(given)  # a bad value is refused before any file is read
    if session.resume and session.evaluate:
        raise ValueError("give --resume or --evaluate, not both")
    run, saved = Trained.load(session.out) if session.resume or session.evaluate else (None, None)
    folder = RunFolder(session.out, session.resume) if leads and not session.evaluate else None
    flags = decoded(saved["flags"]) if saved else {}
    data, hints = data or flags.get("data", "mnist"), Hints.among(flags | dict(given))
    images_in = session.data_dir or (
        flags.get("data_dir") or decoded(saved.get("data_dir", encoded(None))) if saved else None
    )
    found = read(data, hints, images_in)
    if found.schema:
        log.info(shown(f"{data}: {found.schema}"))
    if run is None or saved is None:
        check_labels(data, found, bool(given.get("regress")))
        run = new_run(data, found, hints, given)
    else:
        _check_same(run, data, found, given, saved)
        found = in_order_of(run, found)
    is_estimator, values = (
        run.recipe.model == "estimator",
        as_numbers(found) if run.recipe.regress else None,
    )
    if is_estimator and (session.resume or session.device.type != "cpu"):
        raise ValueError("--resume and --device are for --model network, but got the estimator")
    if is_estimator and not leads:  # it needs one process
        return run

    prepared = replace(found, series=run.prepared(found.series))
    is_at_random = data in BUILT_IN or (saved is not None and "split_by" not in saved)
    (split,) = split_for(run, prepared, None, is_at_random)
    log.info(shown(_description(found, split)))
    log.info(shown(f"held out {split.how}"))
    marks = {"data_dir": encoded(images_in)} | (
        {} if is_at_random else {"split_by": encoded(split.how)}
    )
    has_own_split = any(each.is_held_out for each in found.series)
    report = None
    if session.folds and leads:
        report = _cross_validated(
            run, split_for(run, prepared, session.folds, is_at_random), values, session.device
        )

    if saved and session.evaluate:
        seen = saved.get("fingerprints", torch.zeros(0))
        was_seen = len(seen) and torch.isin(_fingerprints(prepared.series), seen).any()
        run = fitting.fit_estimator(run, split.training, values) if was_seen else run
        if not is_estimator:
            run.model.to(session.device)
    elif not is_estimator:
        run = _fit_network(run, split, session, folder, marks, saved)
    elif folder and (report is None or has_own_split):
        run = fitting.fit_estimator(run, split.training, values)
        folder.save(nn.Module(), run.extras() | marks)
    if report is not None and has_own_split:
        log.info(f"{report}, over the folds")
    if leads and (report is None or has_own_split):
        report = report_of(run, [fitting.scored(run, *split[:2], values)], values)
    if folder is None:
        log.info(str(report))
        return replace(run, report=report)
    if is_estimator and not has_own_split:
        log.info("fitting again on everything")
        everything = split.training + split.held_out if run.recipe.limit else prepared.series
        run = fitting.fit_estimator(run, everything, values)
        folder.save(nn.Module(), run.extras() | marks | {"fingerprints": _fingerprints(everything)})
    (folder.path / "report.txt").write_text(
        f"held out {shown(split.how)}\n{report}\n", "utf-8", "backslashreplace"
    )
    if isinstance(report, Report):
        pictures.plot_confusion(report, folder.path / "confusion.png")
    log.info(f"{report} after {time.perf_counter() - started:.0f} s; wrote {session.out}")
    return replace(run, report=report)
