#pragma once

#include <ATen/core/Tensor.h>

namespace lagssm::ops {

/// expm(dt[g] M) for each g, in float64: (G, N, N). Differentiable.
at::Tensor flow(const at::Tensor& M, const at::Tensor& dt);

/// The same from products alone, for runtimes that have no matrix exponential.
at::Tensor flow_by_squaring(const at::Tensor& M, const at::Tensor& dt);

}  // namespace lagssm::ops
