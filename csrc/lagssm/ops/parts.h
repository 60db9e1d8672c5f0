// Calls that no kernel runs whole: both directions, and matrices that change from sample to sample.
#pragma once

#include "lagssm/ops/call.h"

namespace lagssm::ops {

/// Splits the call into simpler ones, has `forward` run each, and joins their results.
Results run_in_parts(ForwardFunction forward, const Call& call);

}  // namespace lagssm::ops
