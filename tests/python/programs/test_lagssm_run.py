"""The program lagssm-run, on WAV files as people have them."""

import struct

import numpy as np
import pytest
import soundfile
import torch
from oracle import ROOT, error, model_loop, run

import lagssm_torch as lag

PROGRAM = ROOT / "build/dev/runtime/lagssm-run"


@pytest.fixture
def files(tmp_path):
    return tmp_path / "model.lagssm", tmp_path / "in.wav", tmp_path / "out.wav"


def export(path, inputs=1, outputs=1, **options):
    basis = lag.bases.Legendre(2)
    model = lag.LagSSMModel(inputs, outputs, 4, 2, kind="tanh", basis=basis, dt=0.3, **options)
    lag.export(model, path, 16000)
    return model


def noise(channels=1):
    return np.random.default_rng(0).uniform(-0.9, 0.9, (101, channels))


def read(path):
    return torch.from_numpy(soundfile.read(path, always_2d=True)[0])


def from_rest(model, sound, knobs=()):
    """(rows, length, sounds) to (length, rows x outputs)."""
    x = torch.nn.functional.pad(sound, (0, 0, 300, 0))
    x = torch.cat([x, torch.tensor(knobs).expand(*x.shape[:2], -1)], 2)
    return model_loop(model, x)[0][:, 300:].transpose(0, 1).flatten(1)


@pytest.mark.parametrize(
    ("channels", "kind", "subtype", "rate"),
    [
        (1, "WAV", "FLOAT", 16000),
        (2, "WAV", "PCM_16", 44100),
        (1, "WAV", "PCM_U8", 8000),
        (7, "WAVEX", "PCM_24", 16000),
        (1, "WAVEX", "DOUBLE", 16000),
        (2, "RF64", "PCM_32", 16000),
    ],
)
def test_it_starts_from_rest_at_the_files_rate(files, channels, kind, subtype, rate):
    model = lag.resampled(export(files[0]), rate / 16000)
    soundfile.write(files[1], noise(channels), rate, subtype, format=kind)
    assert not run(PROGRAM, *files).stderr
    assert soundfile.info(files[2]).samplerate == rate
    assert error(read(files[2]), from_rest(model, read(files[1]).T[..., None])) < 2e-5


def test_channels_and_knobs_are_inputs(files):
    model = export(files[0], inputs=3, outputs=2)
    soundfile.write(files[1], noise(2), 16000, "FLOAT")
    sound = read(files[1])
    run(PROGRAM, *files, "-0.5")
    assert error(read(files[2]), from_rest(model, sound[None], [-0.5])) < 2e-5
    run(PROGRAM, *files, 0.25, 1)
    assert error(read(files[2]), from_rest(model, sound.T[..., None], [0.25, 1])) < 2e-5
    assert "model's inputs (3)" in run(PROGRAM, *files, check=False).stderr
    assert "finite number, got 'x'" in run(PROGRAM, *files, "x", check=False).stderr


def sized(file, whole, data):
    return file[:4] + struct.pack("<I", whole) + file[8:40] + struct.pack("<I", data) + file[44:]


@pytest.mark.parametrize(
    "change",
    [
        lambda file: file[:36] + b"LIST\3\0\0\0abc\0" + file[36:],
        lambda file: file[:12] + b"bext\0\1\0\0" + bytes(256) + file[12:],
        lambda file: file + b"id3 \4\0\0\0abcd",
        lambda file: sized(file, 0xFFFFFFFF, 0xFFFFFFFF),
        lambda file: sized(file, 0, 0),
        lambda file: sized(file, 36, 0),
    ],
    ids=["odd chunk", "broadcast", "tags", "piped", "no sizes", "unfinished"],
)
def test_other_chunks_and_missing_sizes_change_nothing(files, change):
    export(files[0])
    soundfile.write(files[1], noise(), 16000)
    run(PROGRAM, *files)
    clean = files[2].read_bytes()
    files[1].write_bytes(change(files[1].read_bytes()))
    assert not run(PROGRAM, *files).stderr
    assert files[2].read_bytes() == clean


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda model, wav: wav.unlink(), "in.wav: No such file"),
        (lambda model, wav: wav.write_text("not a sound at all"), "not a little-endian WAV"),
        (lambda model, wav: wav.write_bytes(wav.read_bytes()[:30]), "ends before its samples"),
        (
            lambda model, wav: wav.write_bytes(sized(wav.read_bytes(), 136, 100)),
            "more sound follows",
        ),
        (lambda model, wav: soundfile.write(wav, noise(), 16000, "ULAW"), "format 7"),
        (lambda model, wav: soundfile.write(wav, np.zeros(0), 16000), "no samples"),
        (
            lambda model, wav: soundfile.write(wav, [0] * 70 + [np.nan], 16000, "FLOAT"),
            "nan in frame 70",
        ),
        (lambda model, wav: soundfile.write(wav, noise(), 17000), "cannot run at 17000 Hz"),
        (lambda model, wav: model.unlink(), "model.lagssm: No such file"),
        (lambda model, wav: model.write_bytes(model.read_bytes()[:-1]), "cut short"),
        (lambda model, wav: torch.save({}, model), "checkpoint"),
    ],
)
def test_a_bad_file_leaves_the_old_output(files, spoil, message):
    export(files[0], warp=lag.warps.Window())
    soundfile.write(files[1], noise(), 16000)
    files[2].write_text("kept")
    spoil(*files[:2])
    result = run(PROGRAM, *files, check=False)
    assert result.returncode == 1 and message in result.stderr
    assert files[2].read_text() == "kept" and set(files[2].parent.iterdir()) <= set(files)


def test_it_spares_its_inputs_and_notices_a_cut_one(files):
    export(files[0])
    soundfile.write(files[1], noise(), 16000)
    files[1].write_bytes(files[1].read_bytes()[:145])
    for out in (*files[:2], files[0].parent):
        assert "OUT must be" in run(PROGRAM, *files[:2], out, check=False).stderr
    assert "cut short" in run(PROGRAM, *files, check=False).stderr and not files[2].exists()
    assert "usage" in run(PROGRAM, check=False).stderr
