#pragma once

#include <ATen/EmptyTensor.h>

#include <cmath>

#include "lagssm/cpu/timescales/timescales.h"
#include "lagssm/ops/support/views.h"

namespace lagssm::ops {

/// The tensors of a call with Dynamics::timescales, as the CPU's kernels take them.
class LearnedTimescales {
 public:
  explicit LearnedTimescales(const Call& call)
      : generator_(as_contiguous(call.A, at::kDouble)),
        impulse_(as_contiguous(call.B, at::kDouble)),
        order_(hold_order(call.hold)) {
    const at::Tensor log_dt = as_contiguous(
        call.log_dt, call.log_dt.scalar_type() == at::kFloat ? at::kFloat : at::kDouble);
    for (int64_t g = 0; g < log_dt.numel(); ++g) {
      dt_.push_back(std::exp(log_dt.scalar_type() == at::kFloat
                                 ? double{data_of<const float>(log_dt)[g]}
                                 : data_of<const double>(log_dt)[g]));
    }
  }

  cpu::Timescales view() const {
    return {data_of<const double>(generator_),
            data_of<const double>(impulse_),
            impulse_.numel(),
            order_,
            std::ssize(dt_),
            dt_.data()};
  }

  /// A and B for a step of each timescale.
  TensorPair discretize() const {
    const cpu::Timescales own = view();
    const at::Tensor A =
        at::detail::empty_cpu({own.groups, own.state_size(), own.state_size()}, at::kDouble);
    const at::Tensor B = at::detail::empty_cpu({own.groups, own.state_size()}, at::kDouble);
    cpu::discretize(torch_threads(), own, data_of<double>(A), data_of<double>(B));
    return {A, B};
  }

 private:
  at::Tensor generator_;
  at::Tensor impulse_;
  int order_;
  std::vector<double> dt_;
};

}  // namespace lagssm::ops
