"""Trains a classifier on your own series, or on images read one pixel at a time. See --help."""

import argparse
import os
import sys
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from classifier import carriers, data
from classifier.flags import BUILT_IN, as_tensor, epochs_for, parse_flags, pool_for, table_hints
from classifier.front import Front
from classifier.model import BASES, WARPS, Classifier
from classifier.own_data import own_examples
from classifier.pictures import plot_bands, plot_curves
from classifier.prediction import check_description, describe, predictions
from classifier.series_files import Table
from classifier.training import Run, accuracy, outputs_for
from torch import Tensor
from tqdm import tqdm

import lagssm_torch as lag

SECONDS_BETWEEN_CHECKPOINTS = 30
ONE_READ = 2**40  # a stride that no sequence reaches


def load_data(flags: argparse.Namespace) -> tuple[data.Data, data.Data, int]:
    """The training and held-out examples, and the number of classes."""
    parts: tuple[data.Data, data.Data]
    if flags.data == "mnist":
        parts = data.mnist_digits()
    elif flags.data == "fashion-mnist":
        parts = data.idx_images(Path(flags.data_dir or data.FASHION_MNIST))
    elif flags.data == "permuted-mnist":
        images = data.idx_images(Path(flags.data_dir)) if flags.data_dir else data.mnist_digits()
        parts = data.permuted(images[0]), data.permuted(images[1])
    else:
        parts = own_examples(
            Path(flags.data), table_hints(flags), flags.layout, flags.model == "estimator"
        )
    classes = 1 + max(int(part.labels.max()) for part in parts)
    training, held_out = (part[torch.arange(len(part))[: flags.limit]] for part in parts)
    return training, held_out, classes


def build_model(
    flags: argparse.Namespace,
    features: int,
    classes: int,
    span: int = 1,
    rate: int = carriers.ASSUMED_RATE,
) -> Classifier:
    """`span` and `rate` are the longest length and the sample rate. A checkpoint has its own."""
    torch.manual_seed(flags.seed)
    warp, basis = WARPS[flags.warp], BASES[flags.basis](flags.size)

    def memory_of(block: int) -> Mapping[str, Any]:
        if not flags.carrier:
            first, last = flags.dt_range
            return {
                "warp": warp,
                "basis": basis,
                "dt": np.geomspace(first, last, min(flags.channels, 16)),
            }
        if block > 0:
            return carriers.near_zero(flags.channels, flags.dt_range, warp, basis)
        return carriers.across_the_spectrum(
            flags.carrier, flags.channels, rate, flags.band_width, flags.band_top, warp, basis
        )

    learning = {"learn_dt": flags.learn_dt, "learn_carrier": flags.learn_carrier}
    blocks = [
        lag.LagSSMBlock(
            flags.channels, hold=flags.hold, dropout=flags.dropout, **memory_of(block), **learning
        )
        for block in range(flags.depth)
    ]
    for block in blocks:
        block.layer.C.detach().mul_(flags.kernel_scale)
    front = None
    if flags.front_size:
        stride = flags.front_stride or ONE_READ
        front = Front(features, flags.front_size, span, stride, flags.front_dropout)
    return Classifier(features, classes, flags.channels, blocks, flags.pool, flags.segments, front)


def shape_of(training: data.Data, held_out: data.Data, classes: int) -> str:
    lengths = torch.cat([data.lengths_of(part) for part in (training, held_out)])
    steps = " to ".join(map(str, sorted({int(lengths.min()), int(lengths.max())})))
    features = f"{training.feature_count} feature{'s' * (training.feature_count > 1)}"
    if isinstance(training, Table):
        features += f" ({', '.join(training.features)})" * (0 < len(training.features) < 13)
        features += " and a time" * training.is_timed
    return (
        f"read {len(training)} series to train on and {len(held_out)} to hold out: "
        f"{steps} steps, each with {features}, in {classes} classes"
    )


def is_first_rank() -> bool:
    """Under torchrun, that one alone prints and saves."""
    return "WORLD_SIZE" not in os.environ or os.environ.get("RANK", "0") == "0"


def for_network(examples: data.Data) -> data.Data:
    return examples.evenly() if isinstance(examples, Table) else examples


def predict(flags: argparse.Namespace) -> None:
    extras = lag.read_extras(flags.checkpoint)
    if flags.model == "estimator":
        from classifier import estimator  # scikit-learn takes seconds to import

        fitted = estimator.from_tensors(extras)

        def probabilities_of(examples: data.Data) -> Tensor:
            return torch.from_numpy(fitted.predict_proba(estimator.series_for(fitted, examples)))
    else:
        model = build_model(flags, *extras["sizes"][:2].tolist())
        lag.load_checkpoint(model, flags.checkpoint)
        model.to(flags.device)

        def probabilities_of(examples: data.Data) -> Tensor:
            return outputs_for(model, for_network(examples), batch_size=50).softmax(1)

    for source, name, probability in predictions(probabilities_of, extras, flags):
        print(f"{source}\t{name}\t{probability:.3f}")


def remembered(flags: argparse.Namespace, training: data.Data, classes: int) -> dict[str, Tensor]:
    """What either model's checkpoint says of its flags and its data."""
    sizes = [training.feature_count, classes, flags.depth, flags.channels, flags.size]
    extras = describe(training, classes) | {"flags": as_tensor(flags), "sizes": torch.tensor(sizes)}
    lengths = data.lengths_of(training).unique()
    return extras | ({"length": lengths[0]} if len(lengths) == 1 else {})


def make_room_for_checkpoint(flags: argparse.Namespace) -> None:
    flags.out.mkdir(parents=True, exist_ok=True)
    if not flags.resume and flags.checkpoint.exists():
        print(f"kept the last run as {flags.checkpoint.replace(flags.out / 'previous.pt')}")


def run_estimator(
    flags: argparse.Namespace, training: data.Data, held_out: data.Data, classes: int
) -> float:
    """Returns the held-out accuracy, as `run_network` does."""
    from classifier import estimator  # scikit-learn takes seconds to import

    if flags.evaluate:
        return estimator.score(estimator.from_tensors(lag.read_extras(flags.checkpoint)), held_out)
    model = estimator.fitted(training, flags.seed)
    extras = remembered(flags, training, classes) | estimator.as_tensors(model)
    make_room_for_checkpoint(flags)
    lag.save_checkpoint(torch.nn.Module(), flags.checkpoint, extras)
    return estimator.score(model, held_out)


def run_network(
    flags: argparse.Namespace, training: data.Data, held_out: data.Data, classes: int
) -> float:
    flags.epochs = flags.epochs or epochs_for(len(training), flags.batch_size)
    rate = training.rate if isinstance(training, data.Clips) else None
    flags.pool = flags.pool or pool_for(rate or carriers.ASSUMED_RATE, flags.depth)
    description = remembered(flags, training, classes)
    training, held_out = for_network(training), for_network(held_out)
    span = int(data.lengths_of(training).max())
    model = build_model(flags, training.feature_count, classes, span, rate or carriers.ASSUMED_RATE)
    first_layer = model.get_submodule("blocks.0.layer")
    untrained = lag.frozen(first_layer) if flags.carrier else None
    model.standardise_for(training.samples(), None)
    extras = lag.load_checkpoint(model, flags.checkpoint) if flags.resume or flags.evaluate else {}
    model.to(flags.device)
    if flags.evaluate:
        return accuracy(model, held_out)

    if "WORLD_SIZE" in os.environ:  # under torchrun
        if flags.device.type == "cuda":
            torch.cuda.set_device(flags.device)
        dist.init_process_group(dist.get_default_backend_for_device(flags.device))
    leads = is_first_rank()
    run = Run(
        model,
        training,
        flags.epochs,
        flags.batch_size,
        flags.rate,
        flags.seed,
        flags.smoothing,
        flags.timing_share,
    )
    scores: list[list[float]] = []
    if flags.resume:
        run.restore(extras)
        scores = extras["scores"].tolist()
    if leads:
        info = lag.build_info()
        layer = model.get_submodule("front.layer" if flags.front_size else "blocks.0.layer")
        print(
            f"{len(training)} examples, {layer}, "
            f"{info.instruction_set} kernels, {info.threads} threads"
        )
        make_room_for_checkpoint(flags)

    def save() -> None:
        extras = description | {"scores": torch.tensor(scores, dtype=torch.float64)}
        lag.save_checkpoint(model, flags.checkpoint, run.tensors() | extras)

    saved_at = time.perf_counter()
    with tqdm(
        run.steps(), total=run.total, initial=len(run.losses), disable=not leads, mininterval=1
    ) as bar:
        for loss in bar:
            step = len(run.losses)
            pauses = step >= (flags.stop_after or run.total)
            ends_epoch = pauses or step % run.steps_per_epoch == 0
            if leads and ends_epoch:
                scores.append([step, accuracy(model, held_out)])
            if leads and (
                ends_epoch or time.perf_counter() - saved_at > SECONDS_BETWEEN_CHECKPOINTS
            ):
                save()
                saved_at = time.perf_counter()
            bar.set_postfix(
                loss=f"{loss:.3f}",
                accuracy=f"{scores[-1][1]:.1%}" if scores else "?",
                refresh=False,
            )
            if pauses:
                bar.update(step - bar.n)
                break
    if leads:
        plot_curves(run.losses, scores, flags.out / "curves.png")
        if flags.carrier:
            plot_bands(first_layer, untrained, rate, flags.out / "bands.png")
    if dist.is_initialized():
        dist.barrier()  # a gloo thread that is still freeing a tensor at exit aborts the process
        dist.destroy_process_group()
    return scores[-1][1] if leads else 0.0


def main(arguments: list[str] | None = None) -> None:
    started = time.perf_counter()
    flags = parse_flags(arguments)
    if flags.predict:
        return predict(flags)
    training, held_out, classes = load_data(flags)
    leads = is_first_rank()
    if flags.resume or flags.evaluate:
        check_description(
            lag.read_extras(flags.checkpoint), describe(training, classes), flags.data
        )
    if leads and flags.data not in BUILT_IN and not flags.evaluate:
        print(shape_of(training, held_out, classes))
    if flags.model == "estimator" and not leads:  # it needs one process
        return None
    run = run_estimator if flags.model == "estimator" else run_network
    score = run(flags, training, held_out, classes)
    if flags.evaluate:
        print(f"held-out accuracy {score:.2%}")
    elif leads:
        seconds = time.perf_counter() - started
        print(f"held-out accuracy {score:.2%} after {seconds:.0f} s; wrote {flags.out}")


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        main()
    except (data.DataError, lag.CheckpointError, OSError, ValueError) as problem:
        sys.exit(f"error: {problem}")
