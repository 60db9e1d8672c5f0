// The launches and ATen calls that make up each operator. Nothing here names CUDA itself, so with
// emulated launches it runs on CPU tensors too. It never reads a value on the host.
#pragma once

#include "lagssm/cuda/launch.h"
#include "lagssm/ops/operands.h"

namespace lagssm::cuda {

ops::Results forward(Stream stream, const ops::Operands& operands, ops::Request request);

/// Fills the tensors that `results` has.
void backward(Stream stream, const ops::Operands& operands, const at::Tensor& states,
              const ops::Results& grads, const ops::Floats& results);

}  // namespace lagssm::cuda
