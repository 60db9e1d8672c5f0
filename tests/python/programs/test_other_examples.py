import re
import sys

import gallery
import irregular
import pytest
import reproduce_paper as paper
import torch
from oracle import ROOT, error, run

import lagssm_torch as lag
from lagssm_torch import plots


def test_the_papers_tables():
    tables = paper.tables()
    assert all(
        ours < theirs
        for ours, theirs in zip(tables[1], [7.85e-12, 3e-11, 1.52e-9, 4.24e-5], strict=True)
    )
    assert all(
        ours < theirs
        for ours, theirs in zip(tables[2], [2.26e-14, 3.69e-13, 5.26e-12], strict=True)
    )
    assert [float(f"{value:.3g}") for value in tables[3]] == [5.95e-5, 0.0257, 0.334, 0.955]


def test_lorenz_matches_hippo_under_the_exact_hold():
    histories = paper.read_backs(paper.lorenz_x())
    assert error(histories["lag operator"], histories["zoh"]) < 1e-10


def test_the_lag_matrix_shifts_basis_functions():
    memory, ages = paper.legs(64), torch.linspace(0.01, 1, 50, dtype=torch.float64)
    assert (
        error(memory.lag_matrix(1e-3).T @ memory.functions(ages), memory.functions(ages - 1e-3))
        < 1e-11
    )


@pytest.fixture
def printed_by(tmp_path, monkeypatch, capsys):
    def printed(script, out):
        monkeypatch.setattr(sys, "argv", ["example", "--out", str(tmp_path / out)])
        script.main()
        assert any(tmp_path.rglob("*.png"))
        return capsys.readouterr().out

    return printed


def test_one_command_reproduces_the_paper(printed_by):
    assert printed_by(paper, "paper").count("paper ") > 11


def test_each_memory_in_the_gallery_beats_legs(printed_by):
    errors = re.findall(r"LegS (\S+), this memory (\S+)", printed_by(gallery, "gallery.png"))
    assert len(errors) == len(gallery.EXHIBITS)
    assert all(float(ours) < float(legs) / 2 for legs, ours in errors)


def test_the_banner_has_two_memories():
    assert [len(ax.lines) for ax in gallery.banner().axes] == [3, 3]


def test_timestamps_matter(printed_by):
    using, ignoring = map(float, re.findall(r"error (\S+)", printed_by(irregular, "irregular.png")))
    assert using < ignoring / 4


@pytest.mark.parametrize("hold", ["zoh", "foh", "dirac"])
def test_the_plotted_reconstruction_follows_its_signal(hold):
    ax = plots.plot_reconstruction(paper.legs(8), torch.linspace(0, 1, 4000), 2e-3, hold)
    signal, history = (line.get_ydata()[-500:] for line in ax.lines)
    assert error(history, signal) < 0.1


def test_the_operators_work_without_the_package():
    printed = run(ROOT / "examples/ops_only.py", lag.build_info().library).stdout
    assert printed == f"last output {1 - 0.9**10:.4f}, weight of the newest sample 0.1000\n"


def test_selective_copying_beats_guessing(tmp_path):
    picture = tmp_path / "steps.png"
    printed = run(ROOT / "examples/selective_copying.py", "--steps", 300, "--out", picture).stdout
    assert float(printed.split("%")[0]) > 2 * 100 / 14
    assert picture.stat().st_size > 10_000


def test_the_plans_costs_can_be_refitted():
    printed = run(ROOT / "benchmarks/refit_costs.py", "--calls", 6).stdout
    rates = re.findall(r"(\S+) -> (\S+)", printed)
    assert any(old != new for old, new in rates)
    assert all(0.2 < float(new) / float(old) < 5 for old, new in rates)
    assert re.search(r"new: \d\.\d+ of the best time", printed)
