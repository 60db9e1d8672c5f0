"""`python -m lagssm_torch --check`."""

import pytest
import torch
from oracle import run

from lagssm_torch._check import report


def test_it_passes_and_times():
    printed = run("-P", "-m", "lagssm_torch", "--check", "--shape", "2", "8", "200").stdout
    assert "33 passed, 0 failed" in printed
    assert "time at 2x8x200, N=4: forward" in printed and torch.__version__ in printed


@pytest.mark.parametrize("fault", [1.001, torch.nan])
def test_it_reports_a_wrong_kernel_and_goes_on(fault, monkeypatch, capsys):
    convolve, cases = torch.ops.lagssm.convolve, list(report.operator_cases(torch.device("cpu")))
    monkeypatch.setattr(torch.ops.lagssm, "convolve", lambda **given: fault * convolve(**given))
    monkeypatch.setattr(report, "operator_cases", lambda _: cases[-10:-8])
    monkeypatch.setattr(report, "layer_cases", dict)
    assert not report.check("cpu", [1, 1, 8])
    printed = capsys.readouterr().out
    assert "convolve: FAILED" in printed and "3 passed, 1 failed" in printed


@pytest.mark.parametrize("name", ["cuda:99", "gpu"])
def test_a_device_that_is_not_there_fails(name, capsys):
    assert not report.check(name, None)
    assert f"device {name}: FAILED" in capsys.readouterr().out
