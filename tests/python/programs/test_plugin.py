"""The LV2 plug-in: in a real host against `lagssm run`, and in a small one that turns and saves."""

import ctypes as c
import os
import shutil
import struct
import subprocess
import time

import numpy as np
import pytest
import soundfile
from oracle import ROOT

import lagssm_torch as lag
from lagssm_torch import jobs
from lagssm_torch.capture.fitting import build_model
from lagssm_torch.capture.playing import Player

BUNDLE, URI = ROOT / "build/dev/runtime/plugin/lagssm.lv2", "urn:lagssm:amp"
EXT, RATE = "http://lv2plug.in/ns/ext/", 48000
ABOUT = lag.About("Crunch", [lag.Knob("gain", 0, 10, 5), lag.Knob("tone", -1, 1, 0)], -20, -12)
SOUND = np.random.default_rng(0).uniform(-0.3, 0.3, 4096).astype(np.float32)


@pytest.fixture
def model(tmp_path):
    network = build_model(8, 2, 2, knobs=2)
    network.head.weight.detach().mul_(0.1)
    lag.export(network, path := tmp_path / "amp é.lagssm", 44100, about=ABOUT)
    return path


@pytest.mark.parametrize("factor", [1, 2, 4])
def test_a_real_host_restores_it_and_plays_what_lagssm_run_does(model, factor, tmp_path):
    shutil.copytree(BUNDLE, bundle := tmp_path / "lv2/lagssm.lv2")
    with (bundle / "manifest.ttl").open("a") as manifest:
        manifest.write(
            f'<urn:own> a <{EXT}presets#Preset> ; lv2:appliesTo <{URI}> ; rdfs:label "own" ;\n'
            f"<{EXT}state#state> [ <{URI}#model> <{model.as_uri()}> ] .\n"
        )
    soundfile.write(source := tmp_path / "in.wav", SOUND, RATE, "FLOAT")
    settings = f"-P own -p knob1:0.25 -p knob2:1 -p oversample:{factor} -b 100".split()
    command = ["lv2file", "-i", source, "-o", tmp_path / "host.wav", *settings, URI]
    subprocess.run(
        command, env=os.environ | {"LV2_PATH": f"{bundle.parent}:/usr/lib/lv2"}, check=True
    )
    jobs.run(model, source, tmp_path / "run.wav", [2.5, 1], factor)
    given, wanted = (soundfile.read(tmp_path / name)[0] for name in ("host.wav", "run.wav"))
    latency = Player(model, RATE, factor).latency
    np.testing.assert_allclose(
        given[latency : len(SOUND)], wanted[: len(SOUND) - latency], atol=1e-6
    )


def pointers(*items):
    return (c.c_void_p * len(items))(*(c.cast(each, c.c_void_p) for each in items))


def call(table, index, result, *arguments):
    return c.CFUNCTYPE(result, *map(type, arguments))(table[index])(*arguments)


class Host:
    def __init__(self):
        self.ids = {}
        kind = c.CFUNCTYPE(c.c_uint32, c.c_void_p, c.c_char_p)
        self.mapper = kind(lambda _, uri: self.id(uri.decode()))
        self.map = c.c_char_p(b"http://lv2plug.in/ns/ext/urid#map"), pointers(None, self.mapper)
        self.features = [pointers(*self.map)]
        entry = c.CDLL(BUNDLE / "lagssm.so").lv2_descriptor
        entry.restype = c.POINTER(c.c_void_p)
        self.plugin, self.listed = entry(0), pointers(*self.features, None)
        start = self.plugin, c.c_double(RATE), c.c_char_p(b""), self.listed
        self.handle = c.c_void_p(call(self.plugin, 1, c.c_void_p, *start))
        name = c.c_char_p(b"http://lv2plug.in/ns/ext/state#interface")
        self.state = call(self.plugin, 7, entry.restype, name)
        self.controls = np.array([1, 0] + [0.5] * 8, np.float32)
        for at in range(10):
            self.connect(4 + at, self.controls[at:])

    def id(self, uri):
        return self.ids.setdefault(uri, len(self.ids) + 1)

    def connect(self, port, array):
        call(self.plugin, 2, None, self.handle, c.c_uint32(port), c.c_void_p(array.ctypes.data))

    def atom(self, kind, body):
        return struct.pack("II", len(body), self.id(EXT + kind)) + body + bytes(-len(body) % 8)

    def run(self, sound, path=None):
        events = b""
        if path:
            body = struct.pack(
                "4I", 0, self.id(EXT + "patch#Set"), self.id(EXT + "patch#property"), 0
            )
            body += self.atom("atom#URID", struct.pack("I", self.id(URI + "#model")))
            body += struct.pack("II", self.id(EXT + "patch#value"), 0)
            events = bytes(8) + self.atom(
                "atom#Object", body + self.atom("atom#Path", bytes(path) + b"\0")
            )
        control = np.frombuffer(self.atom("atom#Sequence", bytes(8) + events), np.uint8)
        notify, sound = np.full(1024, 4000, np.uint32), np.array(sound, np.float32)
        for port, array in enumerate([control, notify, sound, sound]):
            self.connect(port, array)
        call(self.plugin, 4, None, self.handle, c.c_uint32(len(sound)))
        self.told = notify.tobytes()[: 8 + notify[0]]
        return sound

    def __del__(self):
        call(self.plugin, 6, None, self.handle)

    def wait(self):
        """Until it says which model plays."""
        for _ in range(6000):
            time.sleep(0.01)
            self.run([])
            if b".lagssm" in self.told:
                return
        pytest.fail("the load never ended")

    def saved(self):
        values = []
        kind = c.CFUNCTYPE(
            c.c_int, c.c_void_p, c.c_uint32, c.c_char_p, c.c_size_t, c.c_uint32, c.c_uint32
        )
        store = kind(lambda _, key, value, *rest: values.append(value) or 0)
        call(self.state, 0, c.c_int, self.handle, store, c.c_void_p(), c.c_uint32(), pointers(None))
        return values


def playing(path):
    host = Host()
    assert np.array_equal(host.run(SOUND, path), SOUND)  # nothing loads on the audio thread
    host.wait()
    return host


def test_it_loads_off_the_audio_thread_tells_the_host_and_saves_the_path(model):
    host = playing(model)
    assert b"Crunch; gain 0 to 10; tone -1 to 1" in host.told and bytes(model) in host.told
    np.testing.assert_allclose(
        host.run(SOUND), Player(model, RATE).play(SOUND[:, None], [5, 0])[:, 0], atol=1e-6
    )
    assert host.saved() == [bytes(model)] and host.controls[1] == 0
    host.controls[0] = 4
    host.run(SOUND)
    assert host.controls[1] == Player(model, RATE, 4).latency > 0


@pytest.mark.parametrize("content", [None, b"", b"no model"])
def test_a_bad_file_leaves_the_last_model_playing(model, content, tmp_path, capfd):
    host, bad = playing(model), tmp_path / "bad.lagssm"
    if content is not None:
        bad.write_bytes(content)
    before = host.run(np.zeros(64), bad)
    host.wait()
    assert f"cannot play {bad}" in capfd.readouterr().err
    np.testing.assert_allclose(host.run(np.zeros(64)), before, atol=1e-6)
    assert host.saved() == [bytes(model)]


@pytest.mark.parametrize("about", [ABOUT, None])
def test_turning_a_knob_makes_no_click(model, about):
    lag.export(build_model(8, 2, 2, knobs=2), model, 44100, about=about)
    host = playing(model)
    before = host.run(np.zeros(64))
    host.controls[2] = 1
    sound = np.r_[before, host.run(np.zeros(9600))]
    assert np.abs(np.diff(sound)).max() < 0.01 * np.ptp(sound)
