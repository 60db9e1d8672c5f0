#pragma once

#include "lagssm/cpu/varying_steps/legs_flow.h"
#include "lagssm/ops/cache/cache.h"
#include "lagssm/ops/support/plain.h"
#include "lagssm/ops/support/views.h"
#include "lagssm/ops/time/timescales.h"

namespace lagssm::ops {

/// A call with Dynamics::timescales, as the CPU's kernels take it.
///
/// The taps of Exponential + Legendre have a closed form. Where that serves, the result keeps its
/// dynamics, and has `decays` (G), rate times dt, in place of A, B and log_dt. Otherwise it has
/// Dynamics::matrices, with matrices that are cached until log_dt changes.
inline Call for_kernels(Call call, bool needs_matrices) {
  const Cached memory({call.A, call.B});
  const auto dt = [&] { return as_type(call.log_dt, at::kDouble).exp(); };
  const auto legs_rate = [&] {  // 0 for any other memory
    const at::Tensor M = augmented(call.A, call.B, Hold::zoh).contiguous();
    return cpu::legs_rate_of(data_of<const double>(M), M.size(0) - 1);
  };
  // With few channels most lanes would be idle, and in float64 it loses digits at a small dt.
  const bool suits = !needs_matrices && call.hold == Hold::zoh && call.wants_outputs() &&
                     !call.state.defined() && call.u.size(2) >= 4 &&
                     call.state_type() == at::kFloat;
  if (const double rate = suits ? *memory.get<double>({}, legs_rate) : 0; rate > 0) {
    call.decays = dt().mul_(rate);
    call.size = call.A.size(0);
    call.A = call.B = call.log_dt = at::Tensor();
    return call;
  }
  const auto build = [&] {
    const OutsideAnyMode outside;
    return exponentiate(call.A, call.B, dt(), hold_name(call.hold));
  };
  const Variant variant{static_cast<int64_t>(call.hold)};
  return with_matrices(call, *memory.with({call.log_dt}).get<TensorPair>(variant, build));
}

}  // namespace lagssm::ops
