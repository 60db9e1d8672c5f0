// The memory core's results as float64 CPU tensors.
#pragma once

#include "lagssm/memory/memory.h"
#include "lagssm/memory/time_varying.h"
#include "lagssm/ops/ops.h"

namespace lagssm {

LAGSSM_API at::Tensor to_tensor(const Matrix& matrix);

/// A (N, N) and B (N).
LAGSSM_API TensorPair to_tensors(const System& system);

/// The history that states (..., N) hold at K ages: (..., K), differentiable in `state`.
LAGSSM_API at::Tensor reconstruct(const Memory& memory, const at::Tensor& state,
                                  const at::Tensor& ages);

/// The signal at K moments, from states taken at `time`.
LAGSSM_API at::Tensor reconstruct(const TimeVaryingMemory& memory, const at::Tensor& state,
                                  double time, const at::Tensor& moments);

}  // namespace lagssm
