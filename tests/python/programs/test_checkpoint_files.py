"""Python and C++ treat a checkpoint's file alike, and as torch.save would."""

import os
import resource
import stat
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from oracle import ROOT, run

import lagssm_torch as lag

COUNTERPART = ROOT / "build/dev/tests/cpp/counterpart"


class RefusedError(Exception):
    pass


def layer(dt=(0.01, 0.3)):
    return lag.LagSSMLayer(2, basis=lag.bases.Legendre(3), dt=dt)


def copy_in_python(source, target):
    model = layer()
    try:
        lag.save_checkpoint(model, target, lag.load_checkpoint(model, source))
    except (lag.CheckpointError, OSError) as error:
        raise RefusedError(error) from None


def copy_in_cpp(source, target):
    result = run(COUNTERPART, source, target, check=False)
    assert result.returncode in (0, 1), result.stderr
    if result.returncode:
        raise RefusedError(result.stderr)


@pytest.fixture(params=[copy_in_python, copy_in_cpp])
def copy(request):
    """Loads one checkpoint and saves another."""
    return request.param


@pytest.fixture
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("source") / "source.pt"
    lag.save_checkpoint(layer(), path, {"step": torch.tensor(7)})
    return path


@pytest.fixture
def old(tmp_path):
    (tmp_path / "old.pt").write_text("old")
    return tmp_path / "old.pt"


def is_new(path):
    return lag.read_extras(path)["step"] == 7


@pytest.mark.filterwarnings("ignore:ComplexHalf")
def test_every_dtype_and_shape_travels(copy, source, tmp_path):
    names = ["bool", "bfloat16", "float8_e4m3fn", "float8_e5m2", "float8_e8m0fnu"]
    names += [f"{kind}{8 << i}" for kind in ("int", "uint") for i in range(4)]
    names += [
        f"{kind}{bits << i}" for kind, bits in (("float", 16), ("complex", 32)) for i in range(3)
    ]
    bits = torch.randint(2, (3, 32), dtype=torch.uint8)
    extras = {name: bits.view(getattr(torch, name)) for name in names}
    extras |= {"none": torch.zeros(0, 3), "größe": torch.ones(70_000)[::2], "t": bits.T}
    extras |= {str(number): torch.tensor(number) for number in range(1100)}
    lag.save_checkpoint(layer(), source, extras)
    copy(source, tmp_path / "copy.pt")
    copied = lag.read_extras(tmp_path / "copy.pt")
    assert copied.keys() == extras.keys()
    for name, tensor in extras.items():
        assert (copied[name].dtype, copied[name].shape) == (tensor.dtype, tensor.shape)
        assert torch.equal(
            *(x.contiguous().view(-1).view(torch.uint8) for x in (copied[name], tensor))
        )


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o755])
def test_a_file_keeps_its_mode(mode, copy, source, old):
    old.chmod(mode)
    copy(source, old)
    assert is_new(old)
    assert stat.S_IMODE(old.stat().st_mode) == mode
    assert list(old.parent.iterdir()) == [old]


def test_a_new_file_gets_the_mode_that_torch_gives(copy, source, tmp_path):
    longest = tmp_path / ("m" * 252 + ".pt")
    before = os.umask(0o027)
    try:
        copy(source, longest)
        torch.save({}, tmp_path / "plain.pt")
    finally:
        os.umask(before)
    assert longest.stat().st_mode == (tmp_path / "plain.pt").stat().st_mode


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_a_file_keeps_its_owner(copy, source, old):
    os.chown(old, 1234, 5678)
    copy(source, old)
    assert (old.stat().st_uid, old.stat().st_gid) == (1234, 5678)


def test_a_file_keeps_its_attributes(copy, source, old):
    try:
        os.setxattr(old, "user.note", b"best")
    except (OSError, AttributeError):
        pytest.skip("this file system has no extended attributes")
    copy(source, old)
    assert os.getxattr(old, "user.note") == b"best"


def test_symbolic_links_are_followed_and_hard_links_keep_the_old_file(copy, source, old, tmp_path):
    (tmp_path / "soft.pt").symlink_to("old.pt")
    (tmp_path / "hard.pt").hardlink_to(old)
    (tmp_path / "dangling.pt").symlink_to("new.pt")
    for name in ("soft.pt", "dangling.pt"):
        copy(source, tmp_path / name)
        assert (tmp_path / name).is_symlink()
    assert all(is_new(tmp_path / name) for name in ("old.pt", "new.pt"))
    assert (tmp_path / "hard.pt").read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 5


def test_a_pipe_stays_a_pipe(copy, source, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit((tmp_path / "pipe").read_bytes)
        copy(source, tmp_path / "pipe")
    (tmp_path / "read.pt").write_bytes(reading.result())
    assert (tmp_path / "pipe").is_fifo()
    assert is_new(tmp_path / "read.pt")


@pytest.mark.parametrize(
    ("name", "message"), [("no/model.pt", "No such file"), (".", "Is a directory")]
)
def test_a_place_that_cannot_be_written_is_named(name, message, copy, source, tmp_path):
    with pytest.raises(RefusedError, match=message) as caught:
        copy(source, tmp_path / name)
    assert str(tmp_path) in str(caught.value)
    assert not list(tmp_path.iterdir())


def test_a_file_or_folder_that_is_read_only_is_refused(source, old):
    # Root ignores permissions, unless it gives up the capability.
    drop = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    old.chmod(0o444)
    assert "Permission denied" in run(*drop, COUNTERPART, source, old, check=False).stderr
    assert old.read_text() == "old"
    old.chmod(0o644)
    old.parent.chmod(0o555)
    assert "in the same folder" in run(*drop, COUNTERPART, source, old, check=False).stderr
    assert old.read_text() == "old"


def test_a_save_clears_what_a_killed_one_left_and_spares_one_in_progress(copy, source, old):
    killed = "import os, sys, lagssm_torch as lag\n"
    killed += "lag.checkpoint.write_whole(sys.argv[1], lambda file: os.kill(os.getpid(), 9))"
    run(sys.executable, "-c", killed, old, check=False)
    (abandoned,) = old.parent.glob("*.partial")
    (theirs := old.parent / "download.partial").touch()

    def meanwhile(file):
        copy(source, old)
        file.write(b"whole")

    assert old.read_text() == "old"
    copy(source, old)
    assert not abandoned.exists()
    lag.checkpoint.write_whole(old.parent / "slow.pt", meanwhile)
    assert (old.parent / "slow.pt").read_text() == "whole"
    assert list(old.parent.glob("*.partial")) == [theirs]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("size", [1, 100_000])
def test_a_full_disk_is_an_os_error_that_names_the_file(size):
    with pytest.raises(OSError, match="No space left on device: '/dev/full'"):
        lag.save_checkpoint(layer(), "/dev/full", {"large": torch.ones(size)})


def test_a_write_that_fails_midway_leaves_the_old_file(old):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**22, limits[1]))
    try:
        with pytest.raises(OSError, match=r"File too large: .*old\.pt"):
            lag.save_checkpoint(layer(), old, {"large": torch.ones(2**21)})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.read_text() for path in old.parent.iterdir()] == ["old"]


FOREIGN = {
    "state_dict": lambda path: torch.save(layer().state_dict(), path),
    "dict": lambda path: torch.save({"a": torch.ones(3, 2).T}, path),
    "nested": lambda path: torch.save({"model": {"a": torch.ones(2)}, "rate": 0.1}, path),
    "module": lambda path: torch.save(layer(), path),
    "tensor": lambda path: torch.save(torch.ones(2), path),
    "legacy": lambda path: torch.save({}, path, _use_new_zipfile_serialization=False),
    "safetensors": lambda path: safetensors.torch.save_file(layer().state_dict(), path),
    "npz": lambda path: np.savez(path, a=np.ones(2)),
    "text": lambda path: path.write_text("hello"),
}


@pytest.mark.parametrize("kind", FOREIGN)
def test_a_whole_file_of_another_kind_is_not_called_damaged(kind, copy, tmp_path):
    FOREIGN[kind](tmp_path / "other.npz")
    with pytest.raises(RefusedError, match="not written by save_checkpoint") as caught:
        copy(tmp_path / "other.npz", tmp_path / "copy.pt")
    assert "damaged" not in str(caught.value).replace(str(tmp_path), "")


def flipped_in_the_data(path):
    content = path.read_bytes()
    return content.replace(b"Legendre", b"Legendra")


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: b"",
        lambda path: path.read_bytes()[:40],
        lambda path: path.read_bytes()[:-100],
        lambda path: path.read_bytes().replace(b"DoubleStorage", b"DoubleStoragf"),
        flipped_in_the_data,
    ],
)
def test_a_damaged_file_is_called_so(damage, copy, source, tmp_path):
    assert zipfile.is_zipfile(source)
    source.write_bytes(damage(source))
    with pytest.raises(RefusedError, match=r"source\.pt is damaged"):
        copy(source, tmp_path / "copy.pt")


class Saved(torch.nn.Module):
    """Holds a layer's tensors without mending them."""

    def __init__(self, model, change):
        super().__init__()
        for name, tensor in model.state_dict().items():
            self.register_buffer(name, change(tensor) if name in model._buffers else tensor)


@pytest.mark.parametrize(
    ("dt", "change", "refusal"),
    [
        ((0.01, 0.3), torch.Tensor.bfloat16, None),
        ((0.02, 0.7), torch.Tensor.float, None),
        ((0.02, 0.7), lambda x: x if x.is_floating_point() else x - 1, None),
        ((0.02, 0.7), torch.Tensor.half, "A was rounded to half precision.*dt was rounded too"),
        ((0.01, 0.3), lambda x: (x * 0.9).float() if x.dim() == 3 else x, "not this memory's"),
        ((0.01, 0.3), lambda x: x - 1, "dt must be positive"),
    ],
)
def test_spoilt_buffers_are_rebuilt_or_refused(dt, change, refusal, copy, source, tmp_path):
    saved = layer(dt)
    lag.save_checkpoint(Saved(saved, change), source)
    if refusal:
        with pytest.raises(RefusedError, match=refusal):
            copy(source, tmp_path / "copy.pt")
        return
    copy(source, tmp_path / "copy.pt")
    copied = torch.load(tmp_path / "copy.pt")
    for name, buffer in saved.named_buffers():
        torch.testing.assert_close(copied["model." + name], buffer, rtol=1e-6, atol=1e-7)
