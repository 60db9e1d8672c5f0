// A pass backwards in time, for whatever has no kernel that reads its signals that way.
#pragma once

#include <functional>

#include "lagssm/ops/call.h"

namespace lagssm::ops {

/// Runs `forward` on the flipped signals, and flips its results back. `call` must have been
/// checked.
Results by_flipping(const std::function<Results(const Call&)>& forward, const Call& call);

}  // namespace lagssm::ops
