"""The operators without the Python package: `ops_only.py path/to/liblagssm.so` (or .dylib)."""

import sys

import torch

if len(sys.argv) != 2:
    sys.exit(__doc__)
torch.ops.load_library(sys.argv[1])

# A running average, c[k] = 0.9 c[k-1] + 0.1 u[k], of one channel of ones.
u = torch.ones(1, 10, 1, requires_grad=True)
A, B, C = torch.tensor([[[0.9]]]), torch.tensor([[0.1]]), torch.ones(1, 1)
y, state = torch.ops.lagssm.ssm(u, A, B, C)
(weights,) = torch.autograd.grad(y[0, -1, 0], u)
print(f"last output {state.item():.4f}, weight of the newest sample {weights[0, -1, 0]:.4f}")
