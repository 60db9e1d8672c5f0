#pragma once

#include "lagssm/cuda/sequence.h"

namespace lagssm::cuda {

template <typename T>
void varying_forward(Stream stream, const ops::Call& call, const ops::Results& results);

template <typename T>
void varying_backward(Stream stream, const ops::Call& call, const ops::Results& grads,
                      const ops::Floats& results);

}  // namespace lagssm::cuda
