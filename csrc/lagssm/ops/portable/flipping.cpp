#include "lagssm/ops/portable/flipping.h"

#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

namespace lagssm::ops {

at::Tensor flipped(const at::Tensor& values, const at::Tensor& lengths) {
  if (!values.defined()) return {};
  if (!lengths.defined()) return values.flip(1);
  const at::Tensor ends = lengths.to(values.device(), at::kLong).unsqueeze(1);
  const at::Tensor time = at::arange(at::Scalar(values.sym_size(1)), ends.options());
  at::Tensor source = at::where(time < ends, ends - 1 - time, time);
  while (source.dim() < values.dim()) source = source.unsqueeze(-1);
  return values.gather(1, source.expand_symint(values.sym_sizes()));
}

Results by_flipping(const std::function<Results(const Operands&, Request)>& forward,
                    const Operands& x, Request request) {
  Operands mirror = x;
  mirror.backwards = false;
  mirror.u = flipped(x.u, x.lengths);
  if (x.taps == Taps::none) mirror.decays = flipped(x.decays, x.lengths);
  if (x.resets.defined()) {  // a reset before a sample is, backwards, one before its predecessor
    const at::Tensor time =
        at::arange(at::Scalar(x.u.sym_size(1)), x.resets.options().dtype(at::kLong));
    mirror.resets = flipped(x.resets, x.lengths).index_select(1, (time - 1).clamp_min(0));
  }
  const Results results = forward(mirror, request);
  at::Tensor y = flipped(results.y, x.lengths);
  if (y.defined() && x.lengths.defined()) y = at::zeros_like(x.u) + y;  // in the layout of u
  return {y, results.state, flipped(results.states, x.lengths)};
}

}  // namespace lagssm::ops
