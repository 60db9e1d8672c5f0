#pragma once

#include "lagssm/cuda/sequence.h"

namespace lagssm::cuda {

void varying_forward(Stream stream, const ops::Operands& x, const ops::Results& results);

/// Holds every state and its gradient in float64 while it runs.
void varying_backward(Stream stream, const ops::Operands& x, const ops::Results& grads,
                      const ops::Floats& results);

}  // namespace lagssm::cuda
