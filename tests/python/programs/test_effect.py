"""examples/effect.py, from recordings to the runtime. And the C++ example, which uses LibTorch."""

import re

import effect
import numpy as np
import pytest
import scipy.signal
import soundfile
import torch
from imitation.recordings import Take, find_delays
from oracle import ROOT, error, run

import lagssm_torch as lag
from lagssm_torch.capture.fitting import build_model
from lagssm_torch.capture.own_sound import compress, notes
from lagssm_torch.data.dataset import DataError

PROGRAM = ROOT / "build/dev/examples/cpp/effect"
RUNTIME = ROOT / "build/dev/runtime/lagssm-run"
SMALL = ["--channels", "8", "--depth", "2"]


def amp(dry, delay=0):
    """Its response starts at once, peaks three samples later, and is upside down."""
    wet = scipy.signal.lfilter([0.2, 0.3, 0.4, 0.5, 0.3, 0.1], [1], -np.tanh(4 * dry)) / 4
    return np.concatenate([np.zeros(max(delay, 0)), wet[max(-delay, 0) :]])


def playing(seed=0):
    torch.manual_seed(seed)
    return notes(16000)[:4].flatten().numpy()


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    folder = tmp_path_factory.mktemp("effect")
    soundfile.write(folder / "own.wav", playing(), 16000)
    effect.main(["--sound", str(folder), "--steps", "3", "--out", str(folder / "run"), *SMALL])
    return folder / "run/checkpoint.pt"


def test_the_compressor_settles_on_its_curve():
    levels = torch.tensor([[0.01], [1.0]]).expand(2, 4800)
    assert error(compress(levels, 48000)[:, -1], [0.01, 10 ** (-18 / 20)]) < 1e-5


def printed_errors(capsys):
    return map(
        float, re.search(r"held-out error (\S+) dB.* (\S+) dB", capsys.readouterr().out).groups()
    )


def test_it_learns_its_own_pedal(tmp_path, capsys):
    effect.main(["--steps", "200", "--out", str(tmp_path), *SMALL])
    ours, fixed = printed_errors(capsys)
    assert ours < fixed - 3


@pytest.mark.parametrize("delays", [[0], [1234, 1234], [-700, 15, 20_000]])
def test_it_finds_each_delay_and_never_overshoots(delays):
    takes = [
        Take(torch.tensor(dry), torch.tensor(amp(dry, delay)).float())
        for dry, delay in zip(map(playing, range(3)), delays, strict=False)
    ]
    found = find_delays(takes, ["a take"] * len(takes))
    assert len(left := set(np.subtract(delays, found))) == 1 and 0 <= left.pop() <= 3


def test_from_two_recordings_to_the_runtime(tmp_path, capsys):
    dry, wet, out = tmp_path / "dry.wav", tmp_path / "wet.wav", tmp_path / "run"
    soundfile.write(dry, playing(), 16000, "PCM_24")
    soundfile.write(wet, np.stack([amp(playing(), 300)] * 2, 1), 16000)
    effect.main(["--dry", str(dry), "--wet", str(wet), "--steps", "400", "--out", str(out), *SMALL])
    assert next(printed_errors(capsys)) < -13
    run(RUNTIME, out / "effect.lagssm", out / "held-out-dry.wav", out / "imitated.wav")
    actual, wanted = (
        soundfile.read(out / name)[0] for name in ("imitated.wav", "held-out-wet.wav")
    )
    assert np.sum((actual - wanted) ** 2) < 0.06 * np.sum(wanted**2)

    lag.load_checkpoint(model := build_model(8, 2, 2), out / "checkpoint.pt")
    sound = np.concatenate([np.zeros(200_000), soundfile.read(out / "held-out-dry.wav")[0]])
    exact = model.double()(torch.tensor(sound)[None, :, None])[0]
    assert error(actual, exact[0, -len(actual) :, 0]) < 2e-5


@pytest.mark.parametrize(
    ("sound", "rate", "flags", "message"),
    [
        (playing, 44100, [], "wet.wav has 44100 Hz, but .*dry.wav has 16000 Hz"),
        (lambda: playing(1), 16000, [], "found no delay between"),
        (lambda: np.zeros(50_000), 16000, [], "wet.wav must .* not be silent"),
        (lambda: playing()[:1], 16000, [], "at least 16384 samples"),
        (playing, 16000, ["--delay", "60000"], "at a delay of 60000"),
        (playing, 16000, ["--wet", "."], "--dry has 1 files, but --wet has 2"),
        (playing, 16000, ["--wet", "absent.wav"], "absent.wav does not exist"),
    ],
)
def test_recordings_that_are_no_pair(sound, rate, flags, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("dry.wav", playing(), 16000)
    soundfile.write("wet.wav", sound(), rate)
    with pytest.raises(DataError, match=message):
        effect.main(["--dry", "dry.wav", "--wet", "wet.wav", "--steps", "1", *flags])


def test_too_little_sound_is_refused(tmp_path):
    soundfile.write(tmp_path / "quiet.wav", np.zeros(50_000), 16000)
    with pytest.raises(DataError, match="not silent, got 0"):
        effect.main(["--sound", str(tmp_path / "quiet.wav"), "--out", str(tmp_path)])


def test_it_spares_its_inputs(checkpoint):
    with pytest.raises(DataError, match="would overwrite"):
        effect.main(["--sound", str(checkpoint.parent), "--out", str(checkpoint.parent)])


def test_cpp_gives_pythons_sound(checkpoint, tmp_path):
    dry, wet, sound = tmp_path / "dry.wav", tmp_path / "wet.wav", 0.3 * torch.randn(2, 500, 1)
    soundfile.write(dry, sound[..., 0].T, 16000, "FLOAT")
    result = run(PROGRAM, checkpoint, dry, wet)
    factor, worst = re.search(r"factor (\S+) .*\nworst call (\S+) us", result.stdout).groups()
    assert float(factor) > 0 and float(worst) > 0 and not result.stderr

    lag.load_checkpoint(model := build_model(8, 2, 2), checkpoint)
    rest = model.double()(torch.zeros(2, 50_000, 1).double())[1]
    assert error(soundfile.read(wet)[0], model(sound.double(), rest)[0][..., 0].T) < 2e-5
    soundfile.write(dry, [0.1], 44100)
    assert (
        "44100 Hz, but the model was trained at 16000"
        in run(PROGRAM, checkpoint, dry, wet, check=False).stderr
    )
