// From a prepared call that `is_adaptive` to the CPU's kernels for it.
#pragma once

#include "lagssm/cpu/adaptive/adaptive.h"
#include "lagssm/cpu/support/pieces.h"
#include "lagssm/ops/support/views.h"
#include "lagssm/ops/time/steps.h"

namespace lagssm::ops {

template <typename T>
class AdaptiveCall {
 public:
  explicit AdaptiveCall(const Call& call)
      : problem_(problem_of(call)),
        steps_(call, call.state_type()),
        scales_(problem_.channels, 1.0) {
    if (call.log_dt.defined()) {
      const std::vector<double> log_dt = to_numbers(call.log_dt);
      for (int64_t h = 0; h < problem_.channels; ++h)
        scales_[h] = std::exp(log_dt[problem_.group_of(h)]);
    }
    const bool* resets = data_of<const bool>(call.resets);
    problem_.reversed = call.direction == Direction::backward;
    if (problem_.reversed && resets != nullptr) {
      moved_resets_ = cpu::resets_for_reversed(problem_, resets);
      resets = moved_resets_.get();
    }
    inputs_ = {signal_of<const T>(call.u),
               signal_of<const T>(steps_.values),
               scales_.data(),
               data_of<const T>(call.C),
               data_of<const T>(call.D),
               data_of<const T>(call.state),
               {resets, problem_.length, 1}};
  }

  /// Returns whether the steps' values must still be checked.
  bool forward(const Results& out) const {
    std::atomic<bool> has_odd_step = false;
    cpu::adaptive_forward<T>(problem_, inputs_,
                             {signal_of<T>(out.y), data_of<T>(out.state), nullptr, &has_odd_step});
    return has_odd_step;
  }

  /// `out.log_dt` is in float64 and cleared, and `out.decays` may have any dtype.
  void backward(const Results& grads, const Floats& out) const {
    const int64_t size = problem_.size;
    const at::Tensor grad_steps = steps_.new_gradient(out.decays);
    if (problem_.lengths != nullptr) copy_or_zero(grad_steps, {});
    std::vector<double> sums(problem_.channels * (size + 2));
    cpu::adaptive_backward<T>(
        problem_, inputs_,
        {signal_of<const T>(grads.y), data_of<const T>(grads.state), signal_of<T>(out.u),
         signal_of<T>(grad_steps), data_of<T>(out.state), sums.data()});
    steps_.pass_back(grad_steps, out.decays);
    T* const grad_C = data_of<T>(out.C);
    T* const grad_D = data_of<T>(out.D);
    auto* const grad_log_dt = data_of<double>(out.log_dt);
    for (int64_t h = 0; h < problem_.channels; ++h) {
      const double* const own = &sums[h * (size + 2)];
      for (int64_t n = 0; grad_C && n < size; ++n) grad_C[h * size + n] = static_cast<T>(own[n]);
      if (grad_D) grad_D[h] = static_cast<T>(own[size]);
      if (grad_log_dt) grad_log_dt[problem_.group_of(h)] += own[size + 1];
    }
  }

 private:
  Problem problem_;
  ChannelSteps steps_;
  std::vector<double> scales_;
  std::unique_ptr<bool[]> moved_resets_;
  cpu::AdaptiveInputs<T> inputs_{};
};

}  // namespace lagssm::ops
