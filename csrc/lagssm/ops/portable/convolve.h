#pragma once

#include "lagssm/ops/operands.h"

namespace lagssm::ops {

/// lagssm::convolve in plain ATen, for operands that have been checked.
at::Tensor portable_convolve(const Operands& x);

}  // namespace lagssm::ops
