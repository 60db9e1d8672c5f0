"""How near a model's file comes to the amp: its error, its aliases, and a picture of both."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

from ..data.dataset import Array
from .playing import Player
from .takes import Take

TONES, AMPLITUDE = (1245, 4187), 0.2  # in Hz: primes, so that no alias falls on a harmonic
FACTORS = (1, 2, 4)


def imitation(player: Player, take: Take) -> Array:
    return player.play(take.dry.numpy()[:, None], take.knobs)[:, 0]


def error_of(imitations: Sequence[Array], takes: Sequence[Take]) -> float:
    """The ESR of all together."""
    wanted = np.concatenate([take.wet.numpy() for take in takes], dtype=np.float64)
    return float(np.square(np.concatenate(imitations) - wanted).sum() / np.square(wanted).sum())


def aliases(
    player: Player, tone: int, knobs: Sequence[float] = (), amplitude: float = AMPLITUDE
) -> tuple[float, Array]:
    """The energy off a tone's harmonics over that on them, in dB, and the former in each Hz.

    A slow drift of the level is no alias, so the window keeps it beside the harmonics.
    """
    rate = round(player.rate)
    sound = amplitude * np.sin(2 * np.pi * tone / rate * np.arange(2 * rate + player.latency))
    played = player.play(sound[:, None], knobs)[rate : 2 * rate, 0]
    energy = np.square(np.abs(np.fft.rfft(played * signal.get_window("blackmanharris", rate))))
    energy[:20] = 0
    is_harmonic = (np.arange(len(energy)) + 4) % tone <= 8
    off = energy * ~is_harmonic / max(energy[is_harmonic].sum(), 1e-30)
    return 10 * np.log10(max(off.sum(), 1e-30)), off


def draw(model: Path, take: Take, actual: Array, path: Path) -> dict[int, float]:
    """Returns the aliases of the highest tone, for each factor of oversampling."""
    players = {factor: Player(model, oversample=factor) for factor in FACTORS}
    rate, wanted = players[1].rate, take.wet.numpy()
    figure = Figure(figsize=(9, 8), layout="constrained")
    waves, errors, folded = figure.subplots(3)
    first = max(int(np.abs(wanted).argmax()) - 300, 0)
    for name, wave in (("recorded", wanted), ("model", actual)):
        waves.plot(
            1000 / rate * np.arange(len(part := wave[first : first + 900])),
            part,
            label=name,
            linewidth=1,
        )
    waves.set(title="The loudest moment", xlabel="ms")
    for name, wave in (("recorded", wanted), ("error", actual - wanted)):
        hertz, power = signal.welch(wave[: 2**22], rate, nperseg=min(4096, len(wave)))
        errors.semilogx(hertz[1:], 10 * np.log10(power[1:] + 1e-20), label=name)
    errors.set(title="The error's spectrum", xlabel="Hz", ylabel="dB", xlim=(20, rate / 2))
    tone, found = (
        max((each for each in TONES if 2 * each < rate), default=max(1, int(rate // 5))),
        {},
    )
    for factor, player in players.items():
        found[factor], energy = aliases(player, tone, take.knobs)
        levels = 10 * np.log10(energy + 1e-20)
        folded.plot(
            *(np.flatnonzero(levels > -100), levels[levels > -100]),
            ".",
            label=f"{factor}x: {found[factor]:.0f} dB",
        )
    folded.set(
        title=f"Aliases of a tone at {tone} Hz, by oversampling",
        xlabel="Hz",
        ylabel="dB",
        ylim=(-100, 0),
    )
    for axes in figure.axes:
        axes.legend(loc="upper right")
    figure.savefig(path, dpi=100)
    return found
