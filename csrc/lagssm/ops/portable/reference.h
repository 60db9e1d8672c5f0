#pragma once

#include "lagssm/ops/call.h"

namespace lagssm::ops {

/// Every operator in plain ATen and float64, a sample at a time. It defines what the others
/// compute.
Results reference(const Call& call);

/// HiPPO-LegS's G, as a tensor.
at::Tensor legs_generator(int64_t size, const at::TensorOptions& options);

}  // namespace lagssm::ops
