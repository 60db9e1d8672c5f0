#include "lagssm/ops/cpu/learned.h"

#include <ATen/TensorOperators.h>

#include "lagssm/cpu/varying_steps/legs_flow.h"
#include "lagssm/ops/cache/cache.h"
#include "lagssm/ops/support/plain.h"
#include "lagssm/ops/support/views.h"
#include "lagssm/ops/time/timescales.h"

namespace lagssm::ops {
namespace {

struct LegsRate {
  double value;  // 0 for any other memory
};

struct StepMatrices {
  int64_t bytes() const { return static_cast<int64_t>(std::get<0>(pair).nbytes()); }

  TensorPair pair;
};

// With few channels most lanes would be idle, and in float64 it loses digits at a small dt.
bool suits_closed_form(const Call& call) {
  constexpr int64_t kLeastChannels = 4;
  return call.hold == Hold::zoh && call.wants_outputs() && !call.state.defined() &&
         call.u.size(2) >= kLeastChannels && call.state_type() == at::kFloat;
}

double legs_rate(const Cached& memory) {
  const auto find_rate = [&] {
    const at::Tensor M = augmented(memory.copy(0), memory.copy(1), Hold::zoh).contiguous();
    return LegsRate{cpu::legs_rate_of(data_of<const double>(M), M.size(0) - 1)};
  };
  return memory.get<LegsRate>({}, find_rate)->value;
}

}  // namespace

Call for_kernels(const Call& call, bool needs_matrices) {
  const Cached memory({call.A, call.B});
  const auto dt = [&] { return as_type(call.log_dt, at::kDouble).exp(); };
  const double rate = !needs_matrices && suits_closed_form(call) ? legs_rate(memory) : 0;
  if (rate > 0) {
    Call closed = call;
    closed.decays = dt().mul_(rate);
    closed.size = call.A.size(0);
    closed.A = closed.B = closed.log_dt = at::Tensor();
    return closed;
  }
  const auto build = [&] {
    const OutsideAnyMode outside;
    return StepMatrices{exponentiate(call.A, call.B, dt(), hold_name(call.hold))};
  };
  const Variant variant{static_cast<int64_t>(call.hold)};
  return with_matrices(call, memory.with({call.log_dt}).get<StepMatrices>(variant, build)->pair);
}

}  // namespace lagssm::ops
