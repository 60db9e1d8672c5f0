#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

#include "lagssm/ops/portable/portable.h"

namespace lagssm::ops {
namespace {

// `values`, (batch, length, ...), with each row reversed up to its own end. Either may be absent.
at::Tensor flipped(const at::Tensor& values, const at::Tensor& lengths) {
  if (!values.defined()) return {};
  if (!lengths.defined()) return values.flip(1);
  const at::Tensor ends = lengths.to(values.device(), at::kLong).unsqueeze(1);
  const at::Tensor time = at::arange(at::Scalar(values.sym_size(1)), ends.options());
  at::Tensor source = at::where(time < ends, ends - 1 - time, time);
  while (source.dim() < values.dim()) source = source.unsqueeze(-1);
  return values.gather(1, source.expand_symint(values.sym_sizes()));
}

}  // namespace

Results by_flipping(const std::function<Results(const Call&)>& forward, const Call& call) {
  Call mirror = call;
  mirror.direction = Direction::forward;
  mirror.u = flipped(call.u, call.lengths);
  mirror.decays = flipped(call.decays, call.lengths);
  mirror.choice = flipped(call.choice, call.lengths);
  if (call.resets.defined()) {  // a reset before a sample is, backwards, one before its predecessor
    const at::Tensor time =
        at::arange(at::Scalar(call.u.sym_size(1)), call.resets.options().dtype(at::kLong));
    mirror.resets = flipped(call.resets, call.lengths).index_select(1, (time - 1).clamp_min(0));
  }
  const Results results = forward(mirror);
  at::Tensor y = flipped(results.y, call.lengths);
  if (y.defined() && call.lengths.defined()) y = at::zeros_like(call.u) + y;  // in the layout of u
  return {y, results.state, flipped(results.states, call.lengths)};
}

}  // namespace lagssm::ops
