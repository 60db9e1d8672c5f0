#pragma once

#include <torch/csrc/autograd/custom_function.h>

namespace lagssm::ops {

/// Whether the tensor carries a forward-mode tangent, which a C++ Function cannot propagate.
inline bool has_tangent(const at::Tensor& tensor) {
  return tensor.defined() && tensor._fw_grad(/*level=*/0).defined();
}

}  // namespace lagssm::ops
