"""The spacing of bands, a layer's frequency response, and its picture."""

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from oracle import error
from scipy.signal import freqz
from torch.nn.utils import prune

import lagssm_torch as lag
from lagssm_torch import bands, bases, plots, warps


def test_each_spacing_has_equal_steps_on_its_own_scale():
    assert bands.linear(4, 8000)["carrier"] == pytest.approx([1 / 16, 3 / 16, 5 / 16, 7 / 16])
    octaves = bands.logarithmic(3, 8000, low=250, high=2000)
    assert 8000 * np.array(octaves["carrier"]) == pytest.approx(
        250 * 2 ** np.array([0.5, 1.5, 2.5])
    )
    assert octaves["dt"] == pytest.approx(np.pi * np.array([250, 500, 1000]) / 8000 / 4)
    mels = 2595 * np.log10(1 + 8000 * np.array(bands.mel(10, 8000)["carrier"]) / 700)
    assert mels == pytest.approx(2146.0645 * (np.arange(10) + 0.5) / 10)


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize(
    ("warp", "basis"),
    [
        (warps.Exponential(3.0), bases.Legendre(4)),
        (warps.Window(), bases.Legendre(6)),
        (warps.Exponential(), bases.Laguerre(3)),
    ],
    ids=str,
)
def test_a_band_holds_half_as_much_of_a_tone_at_its_edge(warp, basis, width):
    spaced = bands.linear(5, low=0.1, high=0.12, width=width, warp=warp, basis=basis)
    layer = lag.LagSSMLayer(5, **spaced)
    tones = 0.11 + 0.002 * width * torch.tensor([0, -1, 1])[:, None, None]
    u = torch.cos(2 * torch.pi * tones * torch.arange(20000.0)[:, None]).expand(-1, -1, 5)
    energies = layer.states(u)[:, 10000:, 2].square().sum(2).mean(1)
    assert (energies[1:] / energies[0]).tolist() == pytest.approx([0.5, 0.5], abs=0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bands.linear(0), "count must be at least 1, got 0"),
        (lambda: bands.linear(4, high=4000), "high must be .* half of sample_rate = 1, got 4000"),
        (lambda: bands.mel(4, 8000, low=5000), "low must be .* below high = 4000, got 5000"),
        (lambda: bands.logarithmic(4, low=0), "low must be above 0"),
        (lambda: bands.mel(4, -1), "sample_rate must be positive"),
        (lambda: bands.linear(4, width=0), "width must be positive"),
    ],
)
def test_bad_bands_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"hold": "foh", "carrier": [0.1, 0.3]},
        {"warp": warps.Window(), "carrier": 0.2, "learn_dt": True, "learn_carrier": True},
        {"bidirectional": True, "carrier": 0.2},
    ],
    ids=str,
)
def test_the_frequency_response_is_the_transform_of_the_impulse_response(options, device):
    layer = lag.LagSSMLayer(5, basis=bases.Legendre(4), dt=[0.1, 0.3], device=device, **options)
    frequencies, middle = np.linspace(-0.5, 0.5, 41), 400
    impulse = (torch.arange(2 * middle, device=device) == middle).float()[:, None].expand(-1, 5)
    taps = layer(impulse)[0].detach().cpu().double().T
    delayed = [freqz(row, worN=frequencies, fs=1)[1] for row in taps.numpy()]
    expected = torch.tensor(np.array(delayed) * np.exp(2j * np.pi * frequencies * middle))
    response = layer.frequency_response(frequencies)
    assert response.dtype == torch.complex64
    assert error(torch.view_as_real(response), torch.view_as_real(expected)) < 2e-5
    response.abs().sum().backward()
    assert all(parameter.grad.any() for parameter in layer.parameters())


def test_the_response_follows_pruning_and_refuses_hertz():
    layer = lag.LagSSMLayer(2, basis=bases.Legendre(2))
    prune.identity(layer, "C")
    layer.C_mask.zero_()
    assert torch.equal(layer.frequency_response([0.1])[:, 0].real, layer.D)
    with pytest.raises(ValueError, match=r"frequencies must be from -0\.5 to 0\.5 .* got 440"):
        layer.frequency_response([0.1, 440])


def test_the_picture_shows_where_each_band_was_and_is():
    before = lag.LagSSMLayer(3, **bands.linear(3, width=0.05, basis=bases.Legendre(1)))
    ax = plots.plot_bands(before.resampled(2), before, 600, Figure().add_subplot())
    ridges = [line for line in ax.lines if len(line.get_xdata()) > 3]
    peaks = [line.get_xdata()[line.get_ydata().argmax()] for line in ridges]
    assert peaks == pytest.approx([50, 150, 250, 25, 75, 125], abs=1.5)
    assert [text.get_text() for text in ax.get_legend().texts] == ["before", "after"]
