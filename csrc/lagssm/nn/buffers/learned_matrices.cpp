#include "lagssm/nn/buffers/learned_matrices.h"

#include <ATen/TensorSubclassLikeUtils.h>
#include <ATen/TracerMode.h>

#include "lagssm/memory/hold.h"
#include "lagssm/ops/support/plain.h"
#include "lagssm/ops/time/timescales.h"

namespace lagssm::detail {

bool LearnedMatrices::can_serve(const at::Tensor& log_dt) {
  return log_dt.is_cpu() && log_dt.element_size() >= 4 &&
         !(log_dt.requires_grad() && at::GradMode::is_enabled()) && !ops::has_tangent(log_dt) &&
         !at::isTensorSubclassLike(log_dt) && !at::tracer::impl::is_dispatch_enabled();
}

TensorPair LearnedMatrices::of(const Buffers& buffers, const at::Tensor& log_dt) {
  const std::scoped_lock lock(mutex_);
  if (!log_dt_.defined() || !log_dt.equal(log_dt_)) {
    const ops::OutsideAnyMode outside;
    const at::Tensor copy = log_dt.detach().clone(at::MemoryFormat::Contiguous);
    matrices_ =
        ops::exponentiate(buffers.A, buffers.B, copy.to(at::kDouble).exp(), hold_name(hold_));
    log_dt_ = copy;
  }
  return matrices_;
}

}  // namespace lagssm::detail
