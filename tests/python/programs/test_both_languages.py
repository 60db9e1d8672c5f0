"""The rules that the Python and LibTorch modules each hold give the same results."""

import pytest
import torch
from oracle import ROOT, adapt_at_random, error, run

import lagssm_torch as lag


def every_call(block, u, state, lengths, steps):
    """As tests/cpp/helpers/counterpart.cpp does."""
    layer, results = block.layer, {}

    def keep(name, pair):
        results.update({f"{name}.{i}": part.clone() for i, part in enumerate(pair)})

    keep("block", block(u, state, lengths))
    keep("outputs", (block(u, None, lengths, return_state=False)[0], layer.kernel(40)))
    keep("block with steps", block(u, state, lengths, steps=steps))
    keep("block step", block.step(u[:, 0], state, steps=steps[:, 0]))
    keep("memory", (layer.states(u, state, lengths), layer.encode(u, state, lengths, steps=steps)))
    layer.D.requires_grad_(False)
    keep("response", torch.view_as_real(layer.frequency_response([0, 0.125, 0.5])).unbind(2))
    copies = {"resampled": layer.resampled(3), "slower": layer.resampled(0.5)}
    for name, copy in (copies | {"frozen": layer.frozen()}).items():
        keep(name, copy(u, state))
        for key, parameter in copy.named_parameters():
            results[f"{name} learns {key}"] = torch.tensor(parameter.requires_grad)
    torch.manual_seed(0)
    layer.reset_parameters()
    keep("reset", (layer.C, layer.dt))
    return results


@pytest.mark.parametrize("hold", ["zoh", "foh", "dirac"])
@pytest.mark.parametrize("learn_dt", [False, True])
@pytest.mark.parametrize("memory", ["legs", "window", "carriers", "learned-carriers"])
def test_every_call_agrees(memory, hold, learn_dt, tmp_path):
    options = {"basis": lag.bases.Legendre(3), "hold": hold, "learn_dt": learn_dt}
    if memory == "window":
        options["warp"] = lag.warps.Window()
    if "carriers" in memory:
        options |= lag.bands.mel(5, 8000, basis=options["basis"])
    block = lag.LagSSMBlock(20, learn_carrier="learned" in memory, **options)
    if "learned" in memory:
        block.layer.carrier_shift.detach().normal_(std=10)
    given = dict(u=torch.randn(2, 30, 20), state=torch.randn(2, 20, block.layer.state_size))
    given |= dict(lengths=torch.tensor([30, 11]), steps=torch.randint(3, (2, 30)) / 2)
    given["u"][1, 11:] *= 1e3
    files = tmp_path / "from.pt", tmp_path / "to.pt"
    lag.save_checkpoint(block, files[0], given)
    run(ROOT / "build/dev/tests/cpp/counterpart", *files, hold, learn_dt, memory)
    in_cpp, in_python = lag.read_extras(files[1]), every_call(block, **given)
    assert in_cpp.keys() == in_python.keys()
    for name, result in in_python.items():
        assert error(in_cpp[name], result) < 1e-6, name


@pytest.mark.parametrize("hold", ["zoh", "dirac"])
@pytest.mark.parametrize("bidirectional", [False, True])
def test_a_stack_with_resets_agrees(hold, bidirectional, tmp_path):
    options = dict(hold=hold, learn_dt=True, bidirectional=bidirectional)
    stack = lag.LagSSMStack(20, 2, basis=lag.bases.Legendre(3), **options)
    u, steps = torch.randn(2, 30, 20), torch.randint(3, (2, 30)) / 2
    given = dict(lengths=torch.tensor([30, 11]), resets=torch.rand(2, 30) < 0.2)
    files = tmp_path / "from.pt", tmp_path / "to.pt"
    lag.save_checkpoint(stack, files[0], given | dict(u=u, steps=steps))
    run(ROOT / "build/dev/tests/cpp/counterpart", *files, "stack")
    in_cpp = lag.load_checkpoint(stack, files[1])
    timed = stack.blocks[0].layer.resampled(3)(u, steps=steps, **given)[0]
    for name, result in zip(("y", "states", "timed"), (*stack(u, **given), timed), strict=True):
        assert error(in_cpp[name], result) < 1e-6, name


@pytest.mark.parametrize(
    "options",
    [
        dict(learn_dt=True, hold="foh"),
        dict(hold="dirac"),
        dict(warp=lag.warps.Window()),
        dict(carrier=[0.1, 0.4]),
        dict(warp=lag.warps.Window(), carrier=0.3, learn_carrier=True),
        dict(adaptive=True),
        dict(adaptive=True, learn_dt=True),
    ],
)
def test_a_model_and_its_exported_file_agree(options, tmp_path):
    model = lag.LagSSMModel(2, 3, 5, 2, kind="tanh", basis=lag.bases.Legendre(3), **options)
    adapt_at_random(model)
    u, lengths = torch.randn(2, 30, 2), torch.tensor([30, 11])
    u[1, 11:] = torch.nan
    files = tmp_path / "from.pt", tmp_path / "to.pt"
    lag.save_checkpoint(model, files[0], dict(u=u, lengths=lengths))
    run(
        ROOT / "build/dev/tests/cpp/counterpart",
        *files,
        "adaptive" if "adaptive" in options else "model",
    )
    in_cpp, (y, states) = lag.load_checkpoint(model, files[1]), model(u, None, lengths)
    for name, result in dict(
        y=y, states=states, alone=y, next=model.step(u[:, 0], states)[0]
    ).items():
        assert error(in_cpp[name], result) < 1e-6, name
    lag.export(model, tmp_path / "own.lagssm", 44100)
    assert (tmp_path / "own.lagssm").read_bytes() == (tmp_path / "to.pt.lagssm").read_bytes()
