from pathlib import Path

from oracle import ROOT, run


def test_a_device_with_no_kernel_and_no_float64_matches_the_cpu():
    here, backend = Path(__file__).parent, ROOT / "build/dev/tests/cpp/libplain_device.so"
    result = run(here / "on_a_plain_device.py", backend, PYTHONPATH=str(here.parent))
    assert "matched the CPU" in result.stdout
