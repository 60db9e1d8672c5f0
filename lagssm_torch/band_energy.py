"""The logarithm of the energy in each band of a sound, from memories on carriers."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from . import bands
from ._nn.convert import real_number
from ._nn.inputs import Lengths, check_tensor, checked_lengths, padding_cleared
from .layer import LagSSMLayer
from .warps import Window

SILENCE = 1e-14  # the least energy, which is that of -140 dB
EMPHASIS_FROM = 65.0  # in Hz


class BandEnergy(nn.Module):
    """A mel spectrum with no FFT, which is the same at any sample rate.

    By Parseval's theorem, the squared norm of a state on a carrier is the energy of its band. Only
    the states at the ends of frames are written, and a frame hears nothing after its end.

    Args:
        count: the number of bands.
        sample_rate: the usual rate of the sound, in Hz. The bands reach up to half of it.
        frame_rate: frames a second.
        emphasis: whether to lift the spectrum by 6 dB an octave first. Strong low bands then leak
            less into weak high ones, which suits speech.
        **options: `low`, `high`, `width`, `warp` and `basis`, as for `lag.bands.mel`. The warp is
            by default a window.
    """

    def __init__(
        self,
        count: int,
        sample_rate: float,
        frame_rate: float = 100.0,
        *,
        emphasis: bool = False,
        **options: Any,
    ) -> None:
        super().__init__()
        memory = bands.mel(count, sample_rate, **{"warp": Window(), **options})
        self.emphasis = emphasis
        self.frame_rate = real_number("frame_rate", frame_rate)
        self.sample_rate = self._checked_rate(sample_rate)
        self.layer = LagSSMLayer(count, **memory).requires_grad_(False)

    def _checked_rate(self, sample_rate: float) -> float:
        rate = real_number("sample_rate", sample_rate)
        if not 0 < self.frame_rate <= rate < math.inf:
            raise ValueError(
                f"frame_rate must be positive, and at most sample_rate, got {self.frame_rate} and "
                f"{rate}"
            )
        return rate

    def _filter(self, rate: float) -> tuple[float, Tensor]:
        """The share of each sample to take from the next, and a factor for each band's energy.

        The factors make the emphasis that of the usual rate, and silence bands past half of this.
        """
        carrier: Any = self.layer.carrier
        hertz, shares, gains = self.sample_rate * carrier, [], []
        for own in (self.sample_rate, rate):
            shares.append(self.emphasis * math.exp(-2 * math.pi * EMPHASIS_FROM / own))
            gains.append(1 + shares[-1] ** 2 - 2 * shares[-1] * (2 * math.pi * hertz / own).cos())
        return shares[1], gains[0] / gains[1] * (hertz <= rate / 2)

    def forward(
        self, sound: Tensor, lengths: Lengths = None, sample_rate: float | None = None
    ) -> tuple[Tensor, Tensor]:
        """Cuts sound into frames.

        Args:
            sound: (batch, length).
            lengths: (batch,). Each row ends there, and what follows is ignored.
            sample_rate: that of this sound, if it is not the usual one. Bands above half of it are
                silent.

        Returns:
            The logarithms, (batch, frames, count), and each row's number of frames. A last frame
            that is not whole is left out, unless it is the only one.
        """
        check_tensor("sound", sound)
        if sound.ndim != 2:
            raise ValueError(f"sound must have shape (batch, length), got {tuple(sound.shape)}")
        rate = self.sample_rate if sample_rate is None else self._checked_rate(sample_rate)
        factor, u = rate / self.sample_rate, sound[..., None]
        layer = self.layer if factor == 1 else self.layer.resampled(factor)
        lengths = checked_lengths(u, 1, lengths)
        frames = max(1, math.floor(u.shape[1] * self.frame_rate / rate))
        ends = [math.ceil(frame * rate / self.frame_rate) for frame in range(frames + 1)]
        u = functional.pad(padding_cleared(u, lengths), (0, 0, 0, ends[-1] - u.shape[1]))
        share, factors = self._filter(rate)
        u = u - share * functional.pad(u, (0, 0, 1, -1)) if share else u
        state, energies = None, []
        for piece in u.tensor_split(ends[1:-1], 1):
            state = layer.encode(piece.expand(-1, -1, layer.channels), state)
            energies.append(state.square().sum(2))
        logs = (torch.stack(energies, 1) * factors.to(energies[0]) + SILENCE).log()
        if lengths is None:
            return logs, torch.full((len(u),), frames, device=u.device)
        counts = (lengths.double() * self.frame_rate / rate).floor().long().clamp(min=1)
        return padding_cleared(logs, counts), counts
