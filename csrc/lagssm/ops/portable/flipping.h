// A pass backwards in time, for whatever has no kernel that reads its signals that way.
#pragma once

#include <functional>

#include "lagssm/ops/operands.h"

namespace lagssm::ops {

/// `values`, (batch, length, ...), with each row reversed up to its own end. Either may be absent.
at::Tensor flipped(const at::Tensor& values, const at::Tensor& lengths);

/// Runs `forward` on the flipped signals, and flips its results back. `x` must have been checked.
Results by_flipping(const std::function<Results(const Operands&, Request)>& forward,
                    const Operands& x, Request request);

}  // namespace lagssm::ops
