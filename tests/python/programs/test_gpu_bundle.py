"""The bundle's `run`, in what needs no build."""

import shutil
import sys
import tarfile

import pytest
from oracle import ROOT, run


@pytest.fixture
def bundle(tmp_path):
    (tmp_path / "source/csrc").mkdir(parents=True)
    shutil.copy(ROOT / "tools/gpu_run.py", tmp_path / "run")
    return lambda *flags: run(
        sys.executable, tmp_path / "run", tmp_path / "out", *flags, check=False
    )


def test_a_step_alone_needs_a_library_of_these_sources(bundle, tmp_path):
    assert "Add the step build" in bundle("test").stderr
    (tmp_path / "stale").write_text("the fingerprint of other sources")
    with tarfile.open(tmp_path / "library.tar.gz", "w:gz") as archive:
        archive.add(tmp_path / "stale", "lib/sources.sha256")
    assert "Add the step build" in bundle("--library", tmp_path / "library.tar.gz").stderr


def test_bad_flags_are_named(bundle):
    assert "got tune" in bundle("tune").stderr
    assert "--library must be" in bundle("--library", "missing.tar.gz").stderr


def test_a_failed_build_keeps_its_log_and_stops_the_rest(bundle, tmp_path):
    result = bundle()
    assert result.returncode == 1 and "build: FAILED" in result.stdout
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["build.log"]
    assert "CMakeLists.txt" in (tmp_path / "out/build.log").read_text()
