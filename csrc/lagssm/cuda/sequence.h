// The launches and ATen calls that make up each operator. Nothing here names CUDA itself, so with
// emulated launches it runs on CPU tensors too. It never reads a value on the host.
#pragma once

#include "lagssm/cuda/launch.h"
#include "lagssm/ops/call.h"

namespace lagssm::cuda {

ops::Results forward(Stream stream, const ops::Call& given);

/// Fills the tensors that `results` has.
void backward(Stream stream, const ops::Call& given, const at::Tensor& states,
              const ops::Results& grads, const ops::Floats& results);

}  // namespace lagssm::cuda
