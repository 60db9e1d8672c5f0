import copy

import pytest
import torch
from oracle import ROOT, error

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
