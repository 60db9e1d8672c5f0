import sys

import pytest
from oracle import run

FORKS = """
import os, signal, threading, warnings, torch, lagssm_torch as lag

warnings.simplefilter("ignore")
torch.set_num_threads(1)
torch.set_grad_enabled(False)
# Many entries keep the cache's lock held for most of a small call.
basis = lag.bases.Legendre(2)
layers = [lag.LagSSMLayer(1, basis=basis, dt=0.01 + i / 1000, learn_dt=i % 2) for i in range(400)]
u, state = torch.ones(1, 9, 1), torch.ones(1, 1, 2)
expected = [layer(u, state)[0] for layer in layers]

def call_for_ever():
    while not done:
        for layer in layers:
            layer(u, state)

done, thread = False, threading.Thread(target=call_for_ever)
thread.start()
failed = 0
for i in range(150):
    if (child := os.fork()) == 0:
        signal.alarm(5)
        os._exit(not torch.equal(layers[i](u, state)[0], expected[i]))
    failed += os.waitpid(child, 0)[1] != 0
    if failed:
        break
done = True
print(failed, "failed")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_child_forked_while_another_thread_calls_layers_can_call_one():
    assert run("-P", "-c", FORKS).stdout == "0 failed\n"
