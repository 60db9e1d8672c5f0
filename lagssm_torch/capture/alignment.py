"""Lines a wet recording up with its dry one: the delay, a clock's drift, and lost samples."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy import fft, signal, stats

from .._progress import log, shown
from ..data.dataset import Array, DataError
from .takes import Take

SEARCHED = 2**20  # samples of dry sound, within four times as many of the wet
BLOCK, REACH = 2**15, 2**13  # of each local estimate, and how far it looks to either side
RESPONSE = 64  # samples on either side of a response's peak
LEAST_PROMINENCE = 7.5  # unrelated sounds give a peak of up to 6 times their average
FRAME = 512
MOST_DRIFT = 1e-4


def _response(dry: Array, wet: Array) -> tuple[int, float, Array]:
    """Roughly the response to a click: the delay of its peak, how clear that is, and its shape."""
    size = fft.next_fast_len(len(dry) + len(wet), real=True)
    first, second = (fft.rfft(np.diff(each, prepend=each[0]), size) for each in (dry, wet))
    spectrum = second * first.conj()
    # Notes repeat themselves, so their plain correlation has many peaks.
    whole = fft.irfft(spectrum / (np.abs(spectrum) + 0.3 * np.abs(spectrum).mean() + 1e-30), size)
    peak = int(np.abs(whole).argmax())
    around = whole.take(peak + np.arange(-1024, 1025), mode="wrap")
    prominence = abs(whole[peak]) / (np.sqrt(np.square(around).mean()) + 1e-30)
    return peak - size * (peak >= len(wet)), prominence, around[1024 - RESPONSE : 1025 + RESPONSE]


def _offset(shape: Array, template: Array) -> float:
    """By how much the first is later, to a fraction of a sample."""
    match = signal.resample(np.correlate(shape, template, "full"), 8 * (2 * len(shape) - 1))
    return match.argmax() / 8 - (len(shape) - 1)


def _local_delays(take: Take) -> tuple[Array, Array]:
    """The middles of blocks that are loud enough, and their delays.

    Where a block shows none, its estimate falls anywhere. So one that no other confirms is NaN.
    """
    dry, wet = take.dry.numpy(), take.wet.numpy()
    hop = max(BLOCK // 2, len(take) // 200)
    places, found, loudest = [], [], float(take.dry.std())
    for start in range(0, len(take) - BLOCK + 1, hop):
        if (block := dry[start : start + BLOCK]).std() > 0.1 * loudest:
            first = max(start - REACH, 0)
            peak, prominence, shape = _response(
                block * signal.get_window(("tukey", 0.2), BLOCK), wet[first : start + BLOCK + REACH]
            )
            places.append(start + BLOCK // 2)
            found.append((peak + first - start, prominence, shape))
    template = max(found, key=lambda each: each[1])[2] if found else np.zeros(0)
    delays, middles = (
        np.array([peak + _offset(shape, template) for peak, _, shape in found]),
        np.array(places),
    )
    apart = np.abs(middles[:, None] - middles)
    agrees = (
        (np.abs(delays[:, None] - delays) < 2 + MOST_DRIFT * apart)
        & (apart >= BLOCK)
        & (apart <= 3 * hop)
    )
    return middles, np.where(agrees.any(1), delays, np.nan)


def _stretched(wet: Array, slope: float) -> Array:
    """Sample k is read at k (1 + slope), through a windowed sinc."""
    taps, result = np.arange(-15, 17), np.empty(int(len(wet) / (1 + slope)), np.float32)
    distances = taps - np.linspace(0, 1, 257)[:, None]
    kernels = (np.sinc(distances) * np.cos(np.pi * distances / 32) ** 2).astype(np.float32)
    for first in range(0, len(result), 2**16):
        whole, part = np.divmod(np.arange(first, min(first + 2**16, len(result))) * (1 + slope), 1)
        near = wet.take(whole.astype(int)[:, None] + taps, mode="clip")
        result[first : first + len(near)] = (near * kernels[(256 * part).round().astype(int)]).sum(
            1
        )
    return result


def _drift(take: Take, places: Array, delays: Array, rate: int) -> float:
    """In samples a sample. A jump is an error, since no model could learn the part after it."""
    is_clear = ~np.isnan(delays)
    advice = f"s into {take.name}, as if samples were lost. Cut both there, into separate takes"
    if is_clear.sum() < 4:
        return 0.0
    inside = np.flatnonzero(is_clear)
    for lost, edge in ((inside[0], inside[0]), (len(places) - 1 - inside[-1], inside[-1])):
        if lost > max(4, len(places) / 5) and is_clear[inside[0] : inside[-1]].mean() > 0.8:
            raise DataError(f"the two sounds part about {places[edge] / rate:.1f} {advice}")
    places, delays = places[is_clear], delays[is_clear]
    usual = np.median(np.diff(delays) / np.diff(places))
    level = delays - usual * places
    for at in range(2, len(level) - 1):
        before, after = level[max(at - 4, 0) : at], level[at : at + 4]
        jump = max(after.min() - before.max(), before.min() - after.max())
        if jump > 6 and abs(np.median(level[:at]) - np.median(level[at:])) > 6:
            raise DataError(
                f"the delay jumps by {jump:.0f} samples about "
                f"{places[at - 1 : at + 1].mean() / rate:.1f} {advice}"
            )
    slope, _, least, most = stats.theilslopes(delays, places, 0.95)
    return float(slope) if least * most > 0 and abs(slope) * len(take) > 2.5 else 0.0


def _roughly(take: Take, rate: int) -> Take:
    """Lined up on its response's peak, and on one clock."""
    dry, wet = take.dry.numpy(), take.wet.numpy()
    start = max(int((take.dry.abs() > 0.1 * take.dry.abs().max()).byte().argmax()) - BLOCK, 0)
    for count in (SEARCHED, 4 * BLOCK):  # a drift smears the peak of the longer part
        peak, prominence, _ = _response(dry[start : start + count], wet[: start + 4 * SEARCHED])
        places, delays = _local_delays(moved := take.without_delay(peak - start))
        if np.isfinite(delays).mean() > 0.4 if len(delays) > 5 else prominence > LEAST_PROMINENCE:
            break
    else:
        raise DataError(
            f"found no delay between {take.name}. Are they one performance? If so, give --delay"
        )
    if not (slope := _drift(moved, places, delays, rate)):
        return moved
    log.info(
        f"the clocks of {shown(take.name)} differ by {1e6 * slope:.1f} ppm, so the first is "
        "resampled"
    )
    wet = _stretched(wet, slope)
    peak = _response(dry[start : start + SEARCHED], wet[: start + 4 * SEARCHED])[0] - start
    return replace(take, wet=torch.from_numpy(wet)).without_delay(peak)


def _responses(takes: Sequence[Take]) -> Array:
    """Two sharp estimates of the response, around a delay of 0: by least squares, and by phase."""
    power, cross, phases, count = np.zeros(FRAME // 2 + 1), 0j, 0j, 0
    for take in takes:
        for first in range(0, len(take) - FRAME, max(2**18, len(take) // 16)):
            part = take[first : first + 2**18]
            dry, wet = (
                signal.stft(each.diff().numpy(), nperseg=FRAME)[2] for each in (part.dry, part.wet)
            )
            both = wet * dry.conj()
            power, cross = power + np.square(np.abs(dry)).sum(1), cross + both.sum(1)
            phases += (both / (np.abs(both) + 1e-3 * np.abs(both).mean() + 1e-30)).sum(1)
            count += both.shape[1]
    agreement = np.abs(phases) / count
    spectra = [cross / (power + 1e-3 * power.mean()), phases * agreement / (agreement**2 + 0.04)]
    shapes = np.roll(fft.irfft(spectra), 2 * RESPONSE, 1)[:, : 4 * RESPONSE + 1]
    return shapes / np.abs(shapes).max(1, keepdims=True)


def _onset(shapes: Array) -> int:
    """Just before the response's first strong lobe. Any later, and no causal model fits."""
    fitted, phased = np.abs(shapes)
    first = max(int(phased.argmax()) - 12, 0)
    near = slice(first, first + 20)
    strong = first + max(
        int((each[near] > 0.55 * each[near].max()).argmax()) for each in (fitted, phased)
    )
    start = strong - 1
    while start > strong - 3 and fitted[start] > 0.1 * fitted[near].max():
        start -= 1
    return start - 2 * RESPONSE


def polarity(takes: Sequence[Take]) -> int:
    """1 or -1. It flips with the wet sound, so that training can be the same for both."""
    shape = _responses(takes)[0]
    return 1 if shape[np.abs(shape).argmax()] >= 0 else -1


def lined_up(takes: Sequence[Take], rate: int) -> list[Take]:
    """Each wet recording without its delay, to where the effect starts to respond."""
    rough = [_roughly(take, rate) for take in takes]
    shapes = [_responses([take])[1] for take in rough]
    template = shapes[int(np.argmax([len(take) for take in rough]))]
    delays = np.array(
        [take.delay + _offset(shape, template) for take, shape in zip(rough, shapes, strict=True)]
    )
    # Takes from one session share a delay, though their notes and knobs move an estimate a little.
    shared = [round(np.median(delays[np.abs(delays - own) <= 3])) for own in delays]
    usual = int(stats.mode(shared).mode)
    moves = [
        (usual if abs(own - usual) <= 2 else own) - take.delay
        for take, own in zip(rough, shared, strict=True)
    ]
    onset = _onset(
        _responses([take.without_delay(move) for take, move in zip(rough, moves, strict=True)])
    )
    return [take.without_delay(move + onset) for take, move in zip(rough, moves, strict=True)]
