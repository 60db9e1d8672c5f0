from pathlib import Path

from oracle import run_on_two_ranks


def test_ddp_fsdp2_and_sequence_parallelism_match_one_process(tmp_path):
    here = Path(__file__).parent
    result = run_on_two_ranks(here / "on_two_ranks.py", tmp_path, PYTHONPATH=str(here.parent))
    assert result.stdout.count("matched one process") == 2
