// Time that passes unevenly: `steps`, and the clock of a time-varying warp. Python calls these as
// operators, so that it can be traced.
#pragma once

#include "lagssm/ops/call.h"

namespace lagssm::ops {

/// `steps` (batch, length), checked against `u`, in float64 and with zeros past each row's end.
at::Tensor checked_steps(const at::Tensor& steps, const at::Tensor& u,
                         const OptionalTensor& lengths);

/// A checked call of Dynamics::decays, with its `log_dt` multiplied into its steps. Differentiable.
Call with_plain_decays(Call call);

/// The steps of a checked call that `is_adaptive`, as its kernels take them.
class ChannelSteps {
 public:
  /// They get the shape of u and this dtype.
  ChannelSteps(const Call& call, at::ScalarType type);

  /// Where a kernel should write their gradient, if `result` is wanted; and then the way there.
  at::Tensor new_gradient(const at::Tensor& result) const;
  void pass_back(const at::Tensor& gradient, const at::Tensor& result) const;

  at::Tensor values;

 private:
  int64_t groups_;
};

/// (batch, length): how many samples precede each one, in a stream that has seen `start`.
at::Tensor sample_counts(const at::Tensor& u, const OptionalTensor& state,
                         const OptionalTensor& start);

/// The same counts, but starting from 0 again at each reset.
at::Tensor since_resets(const at::Tensor& counts, const at::Tensor& u, const at::Tensor& resets);

/// The decays that give the warp s / t: ln((k + 1) / k) after k samples.
at::Tensor scaled_decays(const at::Tensor& counts);

}  // namespace lagssm::ops
