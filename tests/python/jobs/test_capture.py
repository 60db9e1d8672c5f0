"""`lagssm capture`, from recordings to the runtime. And the C++ example, which uses LibTorch."""

import re
import signal

import numpy as np
import pytest
import scipy.signal
import soundfile
import torch
from oracle import ROOT, error, run

import lagssm_torch as lag
from lagssm_torch import cli, jobs
from lagssm_torch.capture import alignment, capturing, fitting, verdict
from lagssm_torch.capture.fitting import build_model
from lagssm_torch.capture.own_sound import compress, notes
from lagssm_torch.capture.playing import Player
from lagssm_torch.capture.takes import Take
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


def wet_sound():
    return amp(playing())


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    folder = tmp_path_factory.mktemp("effect")
    soundfile.write(folder / "own.wav", playing(), 16000)
    cli.execute(
        ["capture", "--sound", str(folder), "--steps", "3", "--out", str(folder / "run"), *SMALL]
    )
    return folder / "run/checkpoint.pt"


def test_the_compressor_settles_on_its_curve():
    levels = torch.tensor([[0.01], [1.0]]).expand(2, 4800)
    assert error(compress(levels, 48000)[:, -1], [0.01, 10 ** (-18 / 20)]) < 1e-5


def printed_errors(capsys):
    return map(
        float, re.search(r"held-out error (\S+) dB.* (\S+) dB", capsys.readouterr().out).groups()
    )


def test_it_learns_its_own_pedal(tmp_path, capsys):
    cli.execute(["capture", "--steps", "200", "--out", str(tmp_path), *SMALL])
    ours, fixed = printed_errors(capsys)
    assert ours < fixed - 3


@pytest.mark.parametrize("delays", [[0], [1234, 1234], [-700, 15, 20_000]])
def test_it_finds_each_delay_and_never_overshoots(delays):
    takes = [
        Take(torch.tensor(dry), torch.tensor(amp(dry, delay)).float())
        for dry, delay in zip(map(playing, range(3)), delays, strict=False)
    ]
    found = [take.delay for take in alignment.lined_up(takes, 16000)]
    assert len(left := set(np.subtract(delays, found))) == 1 and 0 <= left.pop() <= 3


def test_from_two_recordings_to_the_runtime(tmp_path, capsys):
    dry, wet, out = tmp_path / "dry.wav", tmp_path / "wet.wav", tmp_path / "run"
    soundfile.write(dry, playing(), 16000, "PCM_24")
    soundfile.write(wet, np.stack([amp(playing(), 300)] * 2, 1), 16000)
    cli.execute(
        [
            "capture",
            "--dry",
            str(dry),
            "--wet",
            str(wet),
            "--steps",
            "400",
            "--out",
            str(out),
            *SMALL,
        ]
    )
    assert next(printed_errors(capsys)) < -13
    imitated = soundfile.read(out / "imitated.wav")[0]
    run(RUNTIME, out / "effect.lagssm", out / "held-out-dry.wav", out / "imitated.wav")
    actual, wanted = (
        soundfile.read(out / name)[0] for name in ("imitated.wav", "held-out-wet.wav")
    )
    assert np.sum((actual - wanted) ** 2) < 0.06 * np.sum(wanted**2)
    assert error(actual, imitated) < 1e-6 and (out / "verdict.png").stat().st_size > 20_000

    lag.load_checkpoint(model := build_model(8, 2, 2), out / "checkpoint.pt")
    sound = np.concatenate([np.zeros(200_000), soundfile.read(out / "held-out-dry.wav")[0]])
    exact = model.double()(torch.tensor(sound)[None, :, None])[0]
    within = np.abs(actual) < jobs.load_run(out).about.output_limit
    assert error(actual[within], exact[0, -len(actual) :, 0][within]) < 2e-5


@pytest.mark.parametrize(
    ("sound", "rate", "flags", "message"),
    [
        (playing, 44100, [], "wet.wav has 44100 Hz, but .*dry.wav has 16000 Hz"),
        (lambda: playing(1), 16000, [], "found no delay between"),
        (lambda: np.zeros(50_000), 16000, [], "wet.wav must .* not be silent"),
        (lambda: playing()[:1], 16000, [], "at least 16384 samples"),
        (playing, 16000, [], "wet.wav has the same sound as dry.wav"),
        (wet_sound, 16000, ["--delay", "60000"], "at a delay of 60000"),
        (lambda: (8 * wet_sound()).clip(-1, 1), 16000, [], "at full scale.* --allow-clipping"),
        (lambda: np.stack([wet_sound(), playing()], 1), 16000, [], "give --wet-channel 1 or"),
        (playing, 16000, ["--wet", "."], "--dry has 1 files, but --wet has 2"),
        (playing, 16000, ["--wet", "absent.wav"], "absent.wav does not exist"),
    ],
)
def test_recordings_that_are_no_pair(sound, rate, flags, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("dry.wav", playing(), 16000)
    soundfile.write("wet.wav", sound(), rate)
    with pytest.raises(DataError, match=message):
        cli.execute(["capture", "--dry", "dry.wav", "--wet", "wet.wav", "--steps", "1", *flags])


def long_take(change):
    dry = np.concatenate([playing(seed) for seed in range(6)])
    return Take(torch.tensor(dry), torch.tensor(change(amp(dry, 100))).float(), name="a take")


def test_lost_samples_are_refused_with_the_place():
    take = long_take(lambda wet: np.delete(wet, slice(192_000, 192_256)))
    with pytest.raises(DataError, match=r"jumps by 25\d samples about 1[12]\.\d s into a take"):
        alignment.lined_up([take], 16000)


def test_clocks_that_differ_are_lined_up_again():
    (take,) = alignment.lined_up(
        [long_take(lambda wet: scipy.signal.resample(wet, len(wet) + 12))], 16000
    )
    for part in (take[:50_000], take[-50_000:]):
        match = scipy.signal.correlate(part.wet.diff(), np.diff(amp(part.dry.numpy())))
        assert 0 <= match.argmax() - (len(part) - 2) <= 3


def pair(folder, dry, wet, name=""):
    for side, sound in (("dry", dry), ("wet", wet)):
        soundfile.write(folder / f"{side}{name}.wav", sound, 16000, "FLOAT")
    return {side: folder / f"{side}{name}.wav" for side in ("dry", "wet")}


def capture(out, steps=30, **options):
    return jobs.capture(channels=8, depth=2, steps=steps, out=out, **options)


def test_polarity_and_a_silent_channel_change_nothing(tmp_path):
    errors = [
        capture(tmp_path, **pair(tmp_path, dry, sign * wet_sound())).error
        for dry, sign in ((playing(), 1), (playing(), -1), (np.outer(playing(), [0, 1]), 1))
    ]
    assert errors == pytest.approx(3 * errors[:1], rel=1e-4)


def test_the_printed_error_can_be_reproduced_and_loud_input_stays_bounded(tmp_path):
    test = pair(tmp_path, playing(1), amp(playing(1), 40), "-test")
    captured = capture(
        tmp_path,
        200,
        **pair(tmp_path, playing(), amp(playing(), 40)),
        test_dry=test["dry"],
        test_wet=test["wet"],
    )
    jobs.run(model := tmp_path / "effect.lagssm", test["dry"], tmp_path / "out.wav")
    given, wanted = soundfile.read(tmp_path / "out.wav")[0], soundfile.read(test["wet"])[0]
    wanted = wanted[int(Player(model).about.delay) :][: len(given)]
    assert np.square(given - wanted).sum() / np.square(wanted).sum() == pytest.approx(
        captured.error, rel=1e-3
    )
    assert (
        np.abs(Player(model).play(16 * playing()[:, None])).max()
        < 1.25 * np.abs(wanted).max() * 1.05
    )

    aliases = [
        verdict.aliases(Player(model, oversample=factor), 2999, amplitude=0.5)[0]
        for factor in (1, 2, 4)
    ]
    assert aliases[0] > aliases[1] + 3 > aliases[2] + 6
    for factor in (2, 4):
        jobs.run(model, test["dry"], tmp_path / "out.wav", oversample=factor)
        assert (
            np.square(soundfile.read(tmp_path / "out.wav")[0] - wanted).sum()
            / np.square(wanted).sum()
            < 1.2 * captured.error
        )


def test_knobs_are_learned_between_their_settings(tmp_path):
    rows = ["Dry;Wet;Level dB;fixed"]
    for level in (0, 2, 6, 8):
        pair(tmp_path, playing(), wet_sound() * (0.2 + level / 10), str(level))
        rows.append(f"dry{level}.wav;wet{level}.wav;{level},0;3")
    (tmp_path / "takes.csv").write_text("\n".join(rows))
    capture(tmp_path / "run", 600, takes=tmp_path / "takes.csv", name="Crème")
    about = Player(model := tmp_path / "run/effect.lagssm").about
    assert (about.name, about.knobs) == ("Crème", [("Level dB", 0, 8, 4)])
    assert about.level == pytest.approx(20 * np.log10(playing().std()), abs=1)
    jobs.run(model, tmp_path / "dry0.wav", tmp_path / "out.wav", ["level db=4"])
    given, wanted = (
        soundfile.read(tmp_path / "out.wav")[0],
        0.6 * np.roll(wet_sound(), -int(about.delay)),
    )
    assert np.square(given - wanted).sum() < 0.06 * np.square(wanted).sum()
    with pytest.raises(ValueError, match="Level dB must be from 0 to 8"):
        jobs.run(model, tmp_path / "dry0.wav", tmp_path / "out.wav", [9])


def test_ringing_blocks_learn_a_cabinet_and_load_back(tmp_path):
    wet = scipy.signal.lfilter(
        [0.01, -0.01], np.poly(0.99 * np.exp([0.2j, -0.2j])), np.tanh(4 * playing())
    )
    files = pair(tmp_path, playing(), wet)
    plain, ringing = (capture(tmp_path, 400, **files, delay=0, ringing=count) for count in (0, 1))
    assert ringing.error < 0.7 * plain.error
    torch.testing.assert_close(
        jobs.load_run(tmp_path).model.state_dict(), ringing.model.state_dict()
    )


def test_ctrl_c_saves_resume_goes_on_and_a_new_run_keeps_the_last(tmp_path, monkeypatch):
    whole, log_error, calls = capture(tmp_path), fitting.log_error, []

    def interrupted(*arguments):
        calls.append(len(calls) == 10 and signal.raise_signal(signal.SIGINT))
        return log_error(*arguments)

    before = (tmp_path / "effect.lagssm").read_bytes()
    monkeypatch.setattr(fitting, "log_error", interrupted)
    with pytest.raises(KeyboardInterrupt):
        capture(tmp_path)
    assert jobs.capture(resume=True, out=tmp_path).error == whole.error and len(calls) == 30
    assert (tmp_path / "previous.lagssm").read_bytes() == before


def test_too_little_sound_is_refused(tmp_path):
    soundfile.write(tmp_path / "quiet.wav", np.zeros(50_000), 16000)
    with pytest.raises(DataError, match="not silent, got 0"):
        cli.execute(["capture", "--sound", str(tmp_path / "quiet.wav"), "--out", str(tmp_path)])


def test_it_spares_its_inputs(checkpoint):
    with pytest.raises(DataError, match="would overwrite"):
        cli.execute(["capture", "--sound", str(checkpoint.parent), "--out", str(checkpoint.parent)])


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


def test_cpp_plays_blocks_that_ring(tmp_path):
    captured = capture(tmp_path, 3, **pair(tmp_path, playing(), wet_sound()), delay=0, ringing=1)
    dry, wet, sound = tmp_path / "in.wav", tmp_path / "out.wav", 0.3 * torch.randn(500, 1)
    soundfile.write(dry, sound, captured.sample_rate, "FLOAT")
    run(PROGRAM, tmp_path / "checkpoint.pt", dry, wet)
    model = captured.model.double()
    rest = model(torch.zeros(100_000, 1).double())[1]
    assert error(soundfile.read(wet)[0], model(sound.double(), rest)[0][:, 0]) < 2e-5


def test_no_memory_learns_to_outlast_the_warm_up():
    model = fitting.build_model(8, 2, 2, 1, slowest=6e-4)
    trainer = fitting.Trainer(model, capturing.RECIPE)
    layers = [block.layer for block in model.stack.blocks]
    slower = (sum(layer.log_dt.sum() for layer in layers) for _ in range(300))
    assert len(list(trainer.steps(slower, lambda count: count / 300))) == 300
    for layer in layers:
        assert layer.dt.min().item() == pytest.approx(1 / trainer.recipe.warm_up, rel=1e-4)
