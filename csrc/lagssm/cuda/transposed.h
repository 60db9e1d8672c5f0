#pragma once

#include "lagssm/cuda/workspace.h"

namespace lagssm::cuda {

/// The backward pass in general: the transposed system, on the forward pass's own chunks.
template <typename T>
void transposed_backward(const Workspace<T>& work, const ops::Call& call, const ops::Results& grads,
                         const ops::Floats& results);

}  // namespace lagssm::cuda
