import copy
import io
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from oracle import ROOT, error
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.optim.swa_utils import AveragedModel
from torch.utils.serialization import config

import lagssm_torch as lag
from lagssm_torch import bases, warps

FIXTURE = ROOT / "tests/fixtures/format-1.pt"


def block(channels=2, length=2.0):
    return lag.LagSSMBlock(
        channels, warps.Window(length), bases.Legendre(3), hold="foh", dt=[0.5, 0.6]
    )


def same(model, before):
    return all(torch.equal(value, before[name]) for name, value in model.state_dict().items())


def test_the_first_format_opens_whole():
    model = block()
    extras = lag.load_checkpoint(model, FIXTURE)
    assert error(model(extras["u"])[0], extras["y"]) < 1e-5
    assert model.layer.dt.tolist() == [0.1, 0.3]


def test_a_checkpoint_is_a_plain_dict_of_tensors(tmp_path):
    saved, path = block().bfloat16(), tmp_path / "model.pt"
    lag.save_checkpoint(saved, path, {"step": torch.tensor(7), "none": torch.zeros(0)})
    tensors = torch.load(path, weights_only=True)
    assert type(tensors) is dict
    assert tensors["format_version"] == 1
    assert b"Window(length=2) + Legendre(3), hold=foh" in bytes(
        tensors["model.layer.signature"].tolist()
    )
    model = block().bfloat16()
    assert lag.load_checkpoint(model, path)["step"] == 7
    assert same(model, saved.state_dict())


@pytest.mark.parametrize(
    ("last", "message"),
    [
        (lambda: block(length=3.0), r"1.layer.signature: .*Window\(length=2\).*Window\(length=3\)"),
        (lambda: block(channels=3), r"size mismatch for 1.layer.C"),
        (lambda: torch.nn.Linear(2, 2), "for another model: it lacks"),
    ],
)
def test_a_mismatch_anywhere_changes_no_weight(last, message, tmp_path):
    lag.save_checkpoint(torch.nn.Sequential(block(), block()), tmp_path / "model.pt")
    model = torch.nn.Sequential(block(), last())
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(lag.CheckpointError, match=message):
        lag.load_checkpoint(model, tmp_path / "model.pt")
    assert same(model, before)


@pytest.mark.filterwarnings("ignore")
def test_damage_is_refused_or_harmless(tmp_path):
    good, path, model, refusals = FIXTURE.read_bytes(), tmp_path / "damaged.pt", block(), 0
    before, whole = copy.deepcopy(model.state_dict()), block()
    lag.load_checkpoint(whole, FIXTURE)
    flips = [
        good[:i] + bytes([good[i] ^ 1 << i % 8]) + good[i + 1 :] for i in range(0, len(good), 19)
    ]
    for content in [b"", good[:-30], good[: len(good) // 2], *flips]:
        path.write_bytes(content)
        try:
            lag.load_checkpoint(model, path)
            assert same(model, whole.state_dict())
            model.load_state_dict(before)
        except lag.CheckpointError:
            refusals += 1
            assert same(model, before)
    assert refusals > 50


def test_a_later_format_is_refused(tmp_path):
    torch.save({**torch.load(FIXTURE), "format_version": torch.tensor(2)}, tmp_path / "later.pt")
    with pytest.raises(lag.CheckpointError, match="format version 2, expected 1"):
        lag.load_checkpoint(block(), tmp_path / "later.pt")


def test_a_failed_save_leaves_the_last_file(tmp_path, monkeypatch):
    def fill_the_disk(_, file):
        file.write(b"half")
        raise OSError("no space left")

    path = tmp_path / "model.pt"
    lag.save_checkpoint(block(), path)
    before = path.read_bytes()
    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        lag.save_checkpoint(block(), path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def compiled_inside(model):
    model.layer = torch.compile(model.layer)
    return model


def checkpointed_inside(model):
    model.layer, model.mix = checkpoint_wrapper(model.layer), checkpoint_wrapper(model.mix)
    return model


@pytest.mark.parametrize(
    "wrap",
    [
        torch.compile,
        torch.nn.DataParallel,
        lambda model: torch.compile(torch.nn.DataParallel(model)),
        compiled_inside,
        checkpointed_inside,
    ],
)
def test_wrappers_leave_no_trace_in_the_file(wrap, tmp_path):
    saved, plain, inner, path = block(), block(), block(), tmp_path / "model.pt"
    before = copy.deepcopy(saved.state_dict())
    lag.save_checkpoint(wrap(saved), path)
    assert {f"model.{name}" for name in before} < set(torch.load(path))
    lag.load_checkpoint(plain, path)
    assert same(plain, before)
    lag.load_checkpoint(wrap(inner), path)
    assert all(map(torch.equal, inner.state_dict().values(), before.values()))
    other = wrap(block(length=3.0))
    with pytest.raises(lag.CheckpointError, match="another memory"):
        lag.load_checkpoint(other, path)


def test_an_averaged_model_loads_into_its_like_or_the_plain_model(tmp_path):
    saved, again, plain = AveragedModel(block()), AveragedModel(block()), block()
    saved.update_parameters(block())
    lag.save_checkpoint(saved, tmp_path / "model.pt")
    for model in (again, plain):
        lag.load_checkpoint(model, tmp_path / "model.pt")
    assert same(again, saved.state_dict())
    assert same(plain, saved.module.state_dict())


def test_a_submodule_may_be_called_module(tmp_path):
    saved, model = (torch.nn.ModuleDict({"module": block(), "layer": block()}) for _ in range(2))
    lag.save_checkpoint(saved, tmp_path / "model.pt")
    assert "model.module.layer.C" in torch.load(tmp_path / "model.pt")
    lag.load_checkpoint(model, tmp_path / "model.pt")
    assert same(model, saved.state_dict())


def test_loading_onto_the_meta_device_fills_the_model(tmp_path):
    def tied():
        model = torch.nn.Sequential(block(), lag.LagSSMBlock(2, learn_dt=True))
        model[1].mix.weight = model[0].mix.weight
        model[0].norm.requires_grad_(False)
        return model

    saved, x = tied(), torch.randn(1, 9, 2)
    lag.save_checkpoint(saved, tmp_path / "model.pt")
    with torch.device("meta"):
        model = tied()
        with pytest.raises(RuntimeError, match="has no data to save: it is on the meta device"):
            lag.save_checkpoint(model, tmp_path / "model.pt")
        lag.load_checkpoint(model, tmp_path / "model.pt")
    assert all(torch.equal(a(x)[0], b(x)[0]) for a, b in zip(model, saved, strict=True))
    assert model[1].mix.weight is model[0].mix.weight
    assert [p.requires_grad for p in model.parameters()] == [
        p.requires_grad for p in saved.parameters()
    ]


def test_torchs_global_settings_do_not_matter(tmp_path):
    saved, model = block(), block()
    with torch.device("meta"), config.patch({"load.mmap": True, "save.compute_crc32": False}):
        lag.save_checkpoint(saved, tmp_path / "model.pt")
        lag.load_checkpoint(model, tmp_path / "model.pt")
    assert same(model, saved.state_dict())


def test_a_file_object_serves_as_a_path():
    saved, model, file = block(), block(), io.BytesIO()
    lag.save_checkpoint(saved, file, {"step": torch.tensor(3)})
    file.seek(0)
    assert lag.load_checkpoint(model, file)["step"] == 3
    assert same(model, saved.state_dict())


def test_threads_may_save_to_one_path(tmp_path):
    models, path = [block() for _ in range(12)], tmp_path / "model.pt"
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda model: lag.save_checkpoint(model, path), models))
    model = block()
    lag.load_checkpoint(model, path)
    assert any(same(model, saved.state_dict()) for saved in models)
    assert list(tmp_path.iterdir()) == [path]
