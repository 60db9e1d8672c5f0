#pragma once

#include "lagssm/ops/ops.h"

namespace lagssm::ops {

/// C (I - exp(-2 pi i f) A)^-1 B + D for each frequency f, in cycles a sample: (channels, K),
/// complex, and differentiable. With `C_reverse`, the pass from the end is added.
at::Tensor frequency_response(const at::Tensor& frequencies, const at::Tensor& A,
                              const at::Tensor& B, const at::Tensor& C, const at::Tensor& D,
                              const OptionalTensor& C_reverse);

}  // namespace lagssm::ops
