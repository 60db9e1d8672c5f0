// The matrices of a layer that learns its timescales or its carriers, for any memory.
#pragma once

#include "lagssm/ops/time/integrated.h"

namespace lagssm::ops {

/// initial + dt shift / 2 pi, folded back into 0 to 0.5. `shift` is in radians for each unit of the
/// warp's time, so a step of an optimiser moves each band by a like share of its own width.
at::Tensor shifted_carriers(const at::Tensor& initial, const at::Tensor& shift,
                            const at::Tensor& dt);

/// A (G, N, N) and B (G, N) in float64, differentiable in `dt` (G) and `carrier` (G). The results
/// may belong to the cache, so nobody may write to them.
TensorPair learned_matrices(const at::Tensor& generator, const at::Tensor& impulse,
                            const at::Tensor& dt, const OptionalTensor& carrier,
                            std::string_view hold, std::string_view description, int64_t number);

}  // namespace lagssm::ops
