#pragma once

#include "lagssm/ops/ops.h"

namespace lagssm::ops {

/// residual + after(linear(before(x))). `before` may be tanh, and `after` the exponential that
/// gives an adaptive block's steps. Narrow float32 tensors on the CPU get one pass forward and one
/// backward, where ATen's several would take longer than the layer does.
at::Tensor dense(const at::Tensor& x, const at::Tensor& weight, const OptionalTensor& bias,
                 const OptionalTensor& residual = {}, bool tanh_before = false,
                 bool exp_after = false);

}  // namespace lagssm::ops
