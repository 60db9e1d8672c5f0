#pragma once

#include "lagssm/ops/call.h"

namespace lagssm::ops {

/// lagssm::convolve in plain ATen, for operands that have been checked.
at::Tensor portable_convolve(const Call& call, bool may_use_fft);

}  // namespace lagssm::ops
