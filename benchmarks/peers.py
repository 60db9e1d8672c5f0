"""The methods that lagssm is measured against. Each takes (batch, length, channels)."""

import math
from collections.abc import Callable

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

Convolution = Callable[[Tensor, Tensor], Tensor]


def spectrum_of(signal: Tensor) -> Tensor:
    """Along the last axis, padded so that nothing wraps round, and to a size with small factors."""
    return torch.fft.rfft(signal, n=2 * next_fast_len(signal.shape[-1], real=True))


def fft_convolve(u: Tensor, spectrum: Tensor) -> Tensor:
    signal = spectrum_of(u.transpose(1, 2))
    # In place where no gradient needs the factor: it saves an allocation the size of the input.
    product = signal * spectrum if spectrum.requires_grad else signal.mul_(spectrum)
    return torch.fft.irfft(product)[..., : u.shape[1]].transpose(1, 2)


def by_fft(u: Tensor, kernel: Tensor) -> Tensor:
    return fft_convolve(u, spectrum_of(kernel))


class ReadyFFT(nn.Module):
    """A convolution whose kernel is given, already transformed, with D folded into it."""

    def __init__(self, kernel: Tensor) -> None:
        super().__init__()
        self.spectrum = nn.Parameter(spectrum_of(kernel))

    def forward(self, u: Tensor) -> Tensor:
        return fft_convolve(u, self.spectrum if torch.is_grad_enabled() else self.spectrum.detach())


class S4D(nn.Module):
    """S4D-Lin under zero-order hold, with `size` real states as size / 2 conjugate pairs:

    K[l] = 2 Re sum_n C_n (exp(dt A_n) - 1) / A_n exp(l dt A_n),   A_n = -1/2 + i pi n at first.
    """

    def __init__(
        self,
        channels: int,
        size: int = 64,
        dt_min: float = 1e-3,
        dt_max: float = 1e-1,
        convolution: Convolution = by_fft,
    ) -> None:
        super().__init__()
        self.convolution = convolution
        modes = size // 2
        self.log_dt = nn.Parameter(
            torch.empty(channels).uniform_(math.log(dt_min), math.log(dt_max))
        )
        self.log_damping = nn.Parameter(torch.full((channels, modes), math.log(0.5)))
        self.frequency = nn.Parameter(math.pi * torch.arange(modes).repeat(channels, 1))
        self.C = nn.Parameter(torch.randn(channels, modes, 2) * 0.5**0.5)
        self.D = nn.Parameter(torch.randn(channels))

    def poles(self) -> tuple[Tensor, Tensor]:
        """A, and dt A."""
        A = torch.complex(-self.log_damping.exp(), self.frequency)
        return A, self.log_dt.exp().unsqueeze(1) * A

    def discretized(self) -> tuple[Tensor, Tensor]:
        """dt A, and the weight of each mode."""
        A, exponent = self.poles()
        return exponent, 2 * torch.view_as_complex(self.C) * (exponent.exp() - 1) / A

    def kernel(self, length: int) -> Tensor:
        exponent, weights = self.discretized()
        powers = torch.exp(exponent.unsqueeze(2) * torch.arange(length, device=exponent.device))
        return torch.einsum("hn,hnl->hl", weights, powers).real

    def forward(self, u: Tensor) -> Tensor:
        length = u.shape[1]
        return self.convolution(
            u, self.kernel(length) + nn.functional.pad(self.D[:, None], (0, length - 1))
        )


class FactoredS4D(S4D):
    """The same numbers, with exp((Q i + j) x) = exp(Q i x) exp(j x): far fewer exponentials."""

    tables: tuple[Tensor, Tensor] | None = None

    def fix(self, length: int, dt: bool) -> None:
        """Stops learning A. If dt is fixed too, the exponentials are kept, as our tables are."""
        self.log_damping.requires_grad_(False)
        self.frequency.requires_grad_(False)
        self.log_dt.requires_grad_(not dt)
        self.tables = self.exponentials(self.discretized()[0], length) if dt else None

    @staticmethod
    def exponentials(exponent: Tensor, length: int) -> tuple[Tensor, Tensor]:
        """The coarse ones, and the fine ones' real parts over their negated imaginary parts."""
        side = math.isqrt(length - 1) + 1
        ticks = exponent.unsqueeze(2) * torch.arange(side, device=exponent.device)
        fine = torch.exp(ticks)
        return torch.exp(side * ticks), torch.cat([fine.real, -fine.imag], 1)

    def kernel(self, length: int) -> Tensor:
        exponent, weights = self.discretized()
        coarse, fine = self.tables or self.exponentials(exponent, length)
        coarse = weights.unsqueeze(2) * coarse
        return (torch.cat([coarse.real, coarse.imag], 1).mT @ fine).flatten(1)[:, :length]


class S4DStep(nn.Module):
    """One recurrent step of an S4D layer, discretised beforehand."""

    def __init__(self, layer: S4D) -> None:
        super().__init__()
        exponent, weights = layer.discretized()
        self.decay, self.weights, self.D = (
            exponent.exp().detach(),
            weights.detach(),
            layer.D.detach(),
        )

    def forward(self, u: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        state = torch.addcmul(u.unsqueeze(2), self.decay, state)
        return torch.addcmul((self.weights * state).sum(2).real, self.D, u), state


class LSTM(nn.Module):
    def __init__(self, channels: int, cells: int | None = None) -> None:
        super().__init__()
        self.lstm = nn.LSTM(channels, cells or channels, batch_first=True)

    def forward(self, u: Tensor) -> Tensor:
        return self.lstm(u)[0]


def s5(channels: int, size: int) -> nn.Module:
    from s5 import S5

    return S5(channels, size)


def mamba(channels: int) -> nn.Module:
    """At its own default of 16 states, and with no widening: a quarter of our state."""
    from mambapy.mamba import MambaBlock, MambaConfig

    return MambaBlock(MambaConfig(d_model=channels, n_layers=1, d_state=16, expand_factor=1))


def scan_by_torchlpc(kept: Tensor, added: Tensor) -> Tensor:
    from torchlpc.recurrence import Recurrence

    rows = [each.mT.flatten(0, 1) for each in (kept, added)]
    return Recurrence.apply(*rows, kept.new_zeros(len(rows[0]))).view_as(kept.mT).mT


def scan_by_mambapy(kept: Tensor, added: Tensor) -> Tensor:
    from mambapy.pscan import pscan

    return pscan(kept[..., None], added[..., None])[..., 0]


class GatedScan(nn.Module):
    """LegS with one state: h = q h + (1 - q) u, where q = exp(-step), and y = C h + D u."""

    def __init__(self, C: Tensor, D: Tensor, scan: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        self.C, self.D = (nn.Parameter(each.detach().clone()) for each in (C, D))
        self.scan = scan

    def forward(self, u: Tensor, steps: Tensor) -> Tensor:
        kept = torch.exp(-steps)
        return torch.addcmul(self.D * u, self.C, self.scan(kept, (1 - kept) * u))


def matmul_loop(u: Tensor, A: Tensor, B: Tensor, keep_all: bool) -> Tensor:
    """One batched product a sample. Channels must divide evenly among the timescales."""
    batch, length, channels = u.shape
    groups, size = B.shape
    inputs = u.unflatten(2, (groups, -1)).permute(1, 2, 0, 3).reshape(length, groups, -1, 1)
    states = u.new_empty(length if keep_all else 0, *inputs.shape[1:3], size)
    state, transposed, B = u.new_zeros(*inputs.shape[1:3], size), A.mT.contiguous(), B.unsqueeze(1)
    for time, sample in enumerate(inputs):
        state = torch.bmm(state, transposed, out=states[time] if keep_all else None).addcmul_(
            sample, B
        )
    if keep_all:  # (batch, length, groups, channels in a group, N), as a view
        return states.unflatten(2, (batch, -1)).permute(2, 0, 1, 3, 4)
    return state.unflatten(1, (batch, -1)).transpose(0, 1).reshape(batch, channels, size)


def exponential_loop(u: Tensor, G: Tensor, decays: Tensor, C: Tensor, D: Tensor) -> Tensor:
    """Irregular steps with a matrix exponential for each row, sample and timescale."""
    inputs = u.unflatten(2, (decays.shape[2], -1))
    state, outputs = u.new_zeros(*inputs[:, 0].shape, len(G)), []
    for sample, decay in zip(inputs.unbind(1), decays.unbind(1), strict=True):
        state[..., 0] -= sample
        state = state @ torch.matrix_exp(decay[..., None, None] * G).mT
        state[..., 0] += sample
        outputs.append((state.flatten(1, 2) * C).sum(2))
    return torch.stack(outputs, 1) + D * u
