#pragma once

#include "lagssm/ops/operands.h"

namespace lagssm::ops {

/// Every operator in plain ATen, a sample at a time. It defines what the kernels compute, and runs
/// where they cannot: other devices, torch.func, forward-mode AD and double backward.
Results reference(const Operands& x, Request request);

/// (batch, length): whether each sample is within its row.
at::Tensor within_lengths(const at::Tensor& u, const at::Tensor& lengths);

/// HiPPO-LegS's G, as a tensor.
at::Tensor legs_generator(int64_t size, const at::TensorOptions& options);

}  // namespace lagssm::ops
