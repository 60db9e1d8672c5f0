from pathlib import Path

from oracle import run


def test_ddp_fsdp2_and_sequence_parallelism_match_one_process():
    here = Path(__file__).parent
    launch = (
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    )
    result = run(
        *launch, here / "on_two_ranks.py", PYTHONPATH=str(here.parent), GLOO_SOCKET_IFNAME="lo"
    )
    assert result.stdout.count("matched one process") == 2
