#pragma once

#include "lagssm/ops/call.h"

namespace lagssm::ops {

/// A call with Dynamics::timescales, as the CPU's kernels take it.
///
/// The taps of Exponential + Legendre have a closed form. Where that serves, the result keeps its
/// dynamics, and has `decays` (G), rate times dt, in place of A, B and log_dt. Otherwise it has
/// Dynamics::matrices, with matrices that are cached until log_dt changes.
Call for_kernels(const Call& call, bool needs_matrices);

}  // namespace lagssm::ops
