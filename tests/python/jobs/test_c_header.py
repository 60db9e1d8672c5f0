"""Models as one C file, held to their twins in Python, on the host and on an emulated Cortex-M4."""

import re
import shutil
import subprocess
from pathlib import Path

import board
import numpy as np
import pytest
import torch

import lagssm_torch as lag
from lagssm_torch.classify.building import build_network
from lagssm_torch.classify.recipe import Recipe
from lagssm_torch.embed import text
from lagssm_torch.estimators import LagClassifier, LagRegressor

TEMPLATES = Path(lag.__file__).parent / "embed/c"
HAS_BOARD = shutil.which("arm-none-eabi-gcc") and shutil.which("qemu-system-arm")
needs_board = pytest.mark.skipif(not HAS_BOARD, reason="make test-board installs what it needs")
anywhere = pytest.mark.parametrize("on_board", [False, pytest.param(True, marks=needs_board)])


def model(size=4, depth=2, channels=12, **options):
    options = {"dt": np.geomspace(1e-3, 1, channels), "learn_dt": True} | options
    return lag.LagSSMModel(3, 5, channels, depth, basis=lag.bases.Legendre(size), **options)


def shaken(module):
    for name, parameter in module.named_parameters():
        if re.search("step_map|norm", name):
            parameter.detach().add_(0.2 * torch.randn_like(parameter))
    return module.eval()


STREAMS = {
    "tanh": lambda: model(2, kind="tanh"),
    "gated": lambda: model(8, dt=[0.01, 0.03, 0.1, 0.3, 1.0], learn_dt=False),
    "adaptive tanh": lambda: model(kind="tanh", adaptive=True, dt=np.geomspace(0.01, 1, 5)),
    "adaptive gated": lambda: model(8, adaptive=True),
    "adaptive, one state": lambda: model(1, kind="tanh", adaptive=True, learn_dt=False),
    "adaptive, another rate": lambda: model(3, adaptive=True, warp=lag.warps.Exponential(2.5)),
    "window under foh": lambda: model(5, warp=lag.warps.Window(), hold="foh"),
    "carriers": lambda: lag.LagSSMModel(3, 2, 8, 1, **lag.bands.linear(8)),
    "layer": lambda: lag.LagSSMLayer(3, basis=lag.bases.Legendre(16), dt=0.05),
    "mixed list": lambda: [
        lag.LagSSMBlock(3, kind="tanh", adaptive=True),
        lag.LagSSMLayer(3, basis=lag.bases.Legendre(2)),
        lag.LagSSMBlock(3, basis=lag.bases.Legendre(6)),
    ],
}


@torch.no_grad()
def in_float64(module, x):
    x = torch.tensor(x, dtype=torch.float64)
    for each in module if isinstance(module, list) else [module]:
        x = each.double()(x)[0]
    return x.numpy()


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


def check_cost(folder, cost, result, on_board):
    """`long` has four bytes only on the board."""
    if not on_board:
        return
    code, constants, stack = board.sizes(folder)
    assert result.state_bytes == cost.state
    assert code + constants <= cost.flash <= code + constants + 3500
    assert stack <= cost.stack + 256


@anywhere
@pytest.mark.parametrize("name", STREAMS)
def test_a_stream_is_its_module(name, on_board, tmp_path):
    module = STREAMS[name]()
    module = list(map(shaken, module)) if isinstance(module, list) else shaken(module)
    cost, x = lag.export(module, tmp_path / "model.h", 50), noise(2, 400, 3)
    result = board.run(tmp_path, x, True, on_board)
    np.testing.assert_allclose(result.outputs, np.vstack(in_float64(module, x)), rtol=0, atol=2e-5)
    check_cost(tmp_path, cost, result, on_board)


@pytest.mark.parametrize(
    "options",
    [{}, {"adaptive": True}, {"carrier": [0.013, 0.4], "dt": [1e-4, 1e-4]}],
    ids=["fixed", "adaptive", "narrow bands"],
)
def test_slow_memories_do_not_drift_over_a_million_samples(options, tmp_path):
    module = shaken(model(2, 1, 2, kind="tanh", **{"dt": [1e-5, 1e-3]} | options))
    turns = 2 * np.pi * np.arange(10**6)
    x = np.stack([np.ones(10**6), np.sin(0.013 * turns), np.sin(0.4 * turns)], 1).astype(np.float32)
    x = x if "carrier" in options else x * [1, 0, 0]
    lag.export(module, tmp_path / "model.h")
    assert np.abs(board.run(tmp_path, [x], True).outputs - in_float64(module, x)).max() < 1e-4


@pytest.mark.parametrize("bad", [np.nan, np.inf, -3e38])
def test_a_missing_sample_is_the_one_before(bad, tmp_path):
    lag.export(module := shaken(model(adaptive=True)), tmp_path / "model.h")
    x, held = noise(50, 3), noise(50, 3)
    x[0, 0], x[20:23, 1], held[0, 0], held[20:23, 1] = bad, bad, 0, x[19, 1]
    np.testing.assert_allclose(
        board.run(tmp_path, [x], True).outputs, in_float64(module, held), atol=2e-5
    )


@anywhere
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pool": 4},
        {"front_size": 12},
        {"front_size": 8, "front_stride": 5, "pool": 2},
        {"adaptive": True},
    ],
    ids=str,
)
def test_a_network_scores_the_series_so_far(options, on_board, tmp_path):
    network = shaken(build_network(Recipe(channels=10, size=4, **options), 2, 3, span=40))
    x = 50 + 3 * noise(37, 2)
    network.standardise_for(torch.tensor(x), None)
    cost = lag.export(network, tmp_path / "model.h")
    result = board.run(tmp_path, [x], True, on_board)
    with torch.no_grad():
        wanted = torch.cat([network(torch.tensor(x[None, :end])) for end in range(1, 38)])
    np.testing.assert_allclose(result.outputs, wanted, rtol=0, atol=1e-4)
    check_cost(tmp_path, cost, result, on_board)


def tones(count, length=60):
    labels, random = np.arange(count) % 3, np.random.default_rng(count)
    phases = (0.2 + 0.2 * labels[:, None, None]) * np.arange(length)[:, None] + random.uniform(
        0, 6, (count, 1, 2)
    )
    return (np.sin(phases) + random.normal(0, 0.5, phases.shape)) * [1, 100] + [0, 3000], labels


@anywhere
def test_the_classifier_gives_its_probabilities(on_board, tmp_path):
    fitted, (x, _) = LagClassifier(12, random_state=0).fit(*tones(60)), tones(21)
    cost = lag.export(fitted, tmp_path / "model.h")
    result = board.run(tmp_path, x, False, on_board)
    errors = np.abs(torch.tensor(result.outputs).softmax(1).numpy() - fitted.predict_proba(x)).max(
        1
    )
    # An output within rounding of its level may fall either way.
    assert np.median(errors) < 2e-5 and errors.max() < 2e-3
    check_cost(tmp_path, cost, result, on_board)


def test_the_regressor_takes_uneven_series(tmp_path):
    x, labels = tones(40)
    series = [each[: 30 + at % 20] for at, each in enumerate(x)]
    fitted = LagRegressor(8, random_state=0).fit(series, 10.0 * labels)
    lag.export(fitted, tmp_path / "model.h")
    outputs = board.run(tmp_path, series, False).outputs[:, 0]
    assert np.median(np.abs(outputs - fitted.predict(series))) < 1e-3


def test_knobs_and_levels_are_bounded_as_in_the_runtime(tmp_path):
    from lagssm_torch.capture.playing import Player

    about = lag.About("", [lag.Knob("gain", 0, 1, 0.5)], input_limit=0.5, output_limit=0.3)
    module, sound = model(2, kind="tanh", dt=0.5), noise(2000, 2) * (np.arange(2000) > 500)[:, None]
    for name in ("model.h", "model.lagssm"):
        lag.export(module, tmp_path / name, 8000, about=about)
    outputs = board.run(tmp_path, [np.column_stack([sound, np.full(2000, 7)])], True).outputs
    np.testing.assert_allclose(
        outputs[500:], Player(tmp_path / "model.lagssm").play(sound, [1])[500:], atol=2e-5
    )


NAMES = [
    'say "hi"',
    "*/ int x; /*",
    "??/",
    "back\\",
    "line\nbreak",
    "жест 走る 🙂",
    "model_step",
    "@names",
    "%s\t1",
]


@pytest.mark.parametrize("compiler", ["cc -std=c99 -x c", "c++ -std=c++11 -x c++"])
def test_two_models_share_a_program_and_names_stay_text(compiler, tmp_path):
    x, _ = tones(2 * len(NAMES), 20)
    lag.export(LagClassifier(1).fit(x, NAMES * 2), tmp_path / "2 my * жест.h")
    lag.export(model(adaptive=True), tmp_path / "other.h")
    own = text.prefix_for("2 my * жест")
    (tmp_path / "second.c").write_text('#include "other.h"\n')
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "2 my * жест.h"\n#include "other.h"\n#include "other.h"\n'
        "int main(void) "
        f"{{ static other_state s; float x[8] = {{0}}; other_reset(&s); other_step(&s, x, x);\n"
        f"for (int i = 0; i < {own.upper()}_OUTPUTS; ++i)"
        f' printf("%s|", {own}_class_name(i));\nreturn 0; }}\n'
    )
    command = [
        *compiler.split(),
        *board.WARNINGS,
        "-Wconversion",
        "-O2",
        "main.c",
        "second.c",
        "-lm",
    ]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert subprocess.check_output(tmp_path / "a.out").decode().split("|")[:-1] == sorted(NAMES)


def test_the_file_has_only_what_the_model_uses(tmp_path):
    lag.export(model(2, kind="tanh"), tmp_path / "amp.h", 48000)
    source = re.sub("//.*", "", (tmp_path / "amp.h").read_text())
    assert re.findall("#include.*", source) == ["#include <math.h>"]
    assert not re.search("double|alloc|erff|_adapt|_normalise|model_|MODEL_", source)
    assert "#define AMP_SAMPLE_RATE 48000\n" in source


def hooked():
    module = model()
    module.head.register_forward_hook(lambda *_: None)
    return module


def broken():
    module = model()
    module.head.bias.detach()[0] = torch.nan
    return module


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (hooked, "module.head, which has hooks"),
        (broken, "head has values that are not finite"),
        (lambda: model(bidirectional=True), "bidirectional"),
        (lambda: torch.nn.GRU(2, 2), "GRU"),
        (LagClassifier, "not fitted"),
        (lambda: build_network(Recipe(segments=2), 1, 2), "--segments"),
        (
            lambda: [
                lag.LagSSMBlock(2, basis=lag.bases.Legendre(n), adaptive=True) for n in (2, 4)
            ],
            r"module\[0\] has 2 states",
        ),
    ],
)
def test_what_c_cannot_hold_is_refused_by_name(make, cause, tmp_path):
    with pytest.raises((TypeError, ValueError), match=cause):
        lag.export(make(), tmp_path / "model.h")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", sorted(path.name for path in TEMPLATES.glob("*.h")))
def test_each_template_compiles_alone(name):
    command = ["cc", "-std=c99", *board.WARNINGS, "-Wconversion", "-fsyntax-only", "-xc", "-"]
    source = f'#include "{TEMPLATES / name}"\nint unit;'
    assert subprocess.run(command, input=source, text=True, check=False).returncode == 0
