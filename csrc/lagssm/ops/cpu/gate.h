#pragma once

#include <ATen/core/Tensor.h>

namespace lagssm::ops {

/// x + glu(mixed), the end of a block. On the CPU, ATen's passes over memory for it take longer
/// than the layer does, so plain float32 tensors get one pass forward and one backward.
at::Tensor add_gated(const at::Tensor& x, const at::Tensor& mixed);

}  // namespace lagssm::ops
