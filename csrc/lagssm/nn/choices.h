// Calls whose matrices change from sample to sample, for memories that have no kernel for that.
// The matrices come from the memory core, once for each distinct value. Python shares this.
#pragma once

#include "lagssm/memory/memory.h"
#include "lagssm/memory/time_varying.h"
#include "lagssm/ops/time/learned.h"

namespace lagssm::detail {

/// The A, B and `choice` of ops::Dynamics::choices.
using Choices = std::tuple<at::Tensor, at::Tensor, at::Tensor>;

/// The warp's rate where `steps` has a kernel, and needs none of this. Otherwise 0.
LAGSSM_API double rate_for_steps(const Memory& memory, Hold hold, bool has_carrier);

/// Throws unless an adaptive block can have this memory.
LAGSSM_API void require_adaptable(const Memory& memory, Hold hold, bool has_carrier);

/// `learned` is the generator and the impulse of a layer that learns, whose matrices are then
/// differentiable. `key` is that layer's.
LAGSSM_API Choices choices_for_steps(const Memory& memory, Hold hold,
                                     const std::optional<TensorPair>& learned,
                                     const ops::MemoryKey& key, const at::Tensor& dt,
                                     const OptionalTensor& carrier, const at::Tensor& steps,
                                     const at::Tensor& u, const OptionalTensor& lengths);

/// For a time warp. `counts` (batch, length) says how many samples precede each.
LAGSSM_API Choices choices_at_counts(const TimeVaryingMemory& memory, double dt,
                                     const at::Tensor& counts);

}  // namespace lagssm::detail
