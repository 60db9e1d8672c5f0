from pathlib import Path

from oracle import ROOT, run

HERE, BACKEND = Path(__file__).parent, ROOT / "build/dev/tests/cpp/libplain_device.so"


def test_a_device_with_no_kernel_and_no_float64_matches_the_cpu():
    result = run(HERE / "on_a_plain_device.py", BACKEND, PYTHONPATH=str(HERE.parent))
    assert "matched the CPU" in result.stdout


def test_buffers_on_a_device_follow_edits_with_no_wait_in_a_usual_call():
    script = HERE / "buffers_on_a_device.py"
    assert "followed" in run(script, BACKEND, PYTHONPATH=str(HERE.parent), PLAIN_FLOAT64="1").stdout
