import numpy as np
import pytest
import torch
from oracle import error, loop

import lagssm_torch as lag


def tone(hertz, rate, seconds=0.3):
    return torch.sin(2 * torch.pi * hertz / rate * torch.arange(round(seconds * rate)))[None]


def test_each_frame_is_the_energy_of_the_loops_state(device):
    front, sound = lag.BandEnergy(6, 1000, 80), torch.randn(2, 130)
    states = loop(sound[..., None].expand(-1, -1, 6), front.layer.A, front.layer.B)[2]
    ends = np.ceil(12.5 * np.arange(1, 11)).astype(int) - 1
    frames, counts = front.to(device)(sound.to(device), [130, 60])
    assert counts.tolist() == [10, 4] and not frames[1, 4:].any()
    assert error(frames[0], states[0, ends].square().sum(2).log()) < 1e-4
    assert error(frames[1, :4], states[1, ends[:4]].square().sum(2).log()) < 1e-4


@pytest.mark.parametrize("emphasis", [False, True])
@pytest.mark.parametrize("rate", [4000, 11025, 48000])
def test_a_tone_has_one_energy_at_any_rate(rate, emphasis):
    front = lag.BandEnergy(16, 8000, emphasis=emphasis)
    hertz = 8000 * front.layer.carrier[5].item()
    usual, other = front(tone(hertz, 8000))[0][0], front(tone(hertz, rate), None, rate)[0][0]
    assert len(usual) == len(other) == 30 and usual[-1].argmax() == other[-1].argmax() == 5
    assert other[10:, 5].mean().item() == pytest.approx(usual[10:, 5].mean().item(), abs=0.1)
    assert ((other[-1] < -30) == (8000 * front.layer.carrier > rate / 2)).all()


def test_the_gradient_reaches_the_sound():
    front = lag.BandEnergy(3, 100, 20, emphasis=True).double()
    sound = torch.randn(1, 12, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda sound: front(sound)[0], sound)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"sound must have shape \(batch, length\), got \(9,\)"):
        lag.BandEnergy(4, 8000)(torch.ones(9))
    with pytest.raises(ValueError, match="frame_rate must be positive, and at most sample_rate"):
        lag.BandEnergy(4, 50)
