#include "lagssm/ops/time/steps.h"

#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

#include "lagssm/ops/checks.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/support/indices.h"
#include "lagssm/ops/support/views.h"

namespace lagssm::ops {

at::Tensor checked_steps(const at::Tensor& steps, const at::Tensor& u,
                         const OptionalTensor& lengths) {
  check_input(u);
  check_lengths(or_undefined(lengths), u);
  check_shape("steps", steps, "(batch, length)", {u.sym_size(0), u.sym_size(1)});
  check_device("steps", steps, u);
  LAGSSM_CHECK(!steps.is_complex(), "steps must have a real dtype, got ", steps.scalar_type());
  check_step_values("steps", steps.unsqueeze(2), or_undefined(lengths));
  at::Tensor precise = to_precise(steps).clone();
  if (!lengths) return precise;
  return at::where(within_lengths(u, *lengths).to(precise.device()), precise, 0);
}

Call with_plain_decays(Call call) {
  if (!call.log_dt.defined()) return call;
  at::Tensor steps = call.decays;
  if (call.lengths.defined())
    steps = at::where(within_lengths(call.u, call.lengths).unsqueeze(2), steps, 0);
  at::Tensor dt = to_precise(std::exchange(call.log_dt, {})).exp();
  if (steps.sym_size(2) != 1) {
    const auto fixed = [](const c10::SymInt& size) { return size.guard_int(__FILE__, __LINE__); };
    dt = dt.index_select(
        0, group_of_channels(fixed(steps.sym_size(2)), fixed(dt.sym_size(0)), dt.device()));
  }
  call.decays = to_precise(steps) * dt;
  return call;
}

ChannelSteps::ChannelSteps(const Call& call, at::ScalarType type)
    : values(as_type(call.decays, type)), groups_(call.decays.size(2)) {
  const int64_t channels = call.u.size(2);
  if (groups_ == channels) return;
  values = groups_ == 1
               ? values.expand_as(call.u).contiguous()
               : values.gather(
                     2, group_of_channels(channels, groups_, values.device()).expand_as(call.u));
}

at::Tensor ChannelSteps::new_gradient(const at::Tensor& result) const {
  if (!result.defined() || (result.dtype() == values.dtype() && groups_ == values.size(2)))
    return result;
  return at::empty_like(values);
}

void ChannelSteps::pass_back(const at::Tensor& gradient, const at::Tensor& result) const {
  if (!result.defined() || result.is_same(gradient)) return;
  const Problem sizes{.channels = values.size(2), .groups = groups_};
  if (sizes.channels % groups_ == 0) {
    result.copy_(gradient.unflatten(2, {groups_, -1}).sum(3));
    return;
  }
  for (int64_t g = 0; g < groups_; ++g)  // index_add would use atomics
    result.select(2, g).copy_(
        gradient.slice(2, sizes.first_channel(g), sizes.first_channel(g + 1)).sum(2));
}

at::Tensor sample_counts(const at::Tensor& u, const OptionalTensor& state,
                         const OptionalTensor& start) {
  check_input(u);
  at::Tensor counts = at::arange(at::Scalar(u.sym_size(1)), u.options().dtype(at::kLong));
  if (const at::Tensor seen = or_undefined(start); seen.defined()) {
    LAGSSM_CHECK(at::isIntegralType(seen.scalar_type(), false),
                 "start must have an integer dtype, got ", seen.scalar_type());
    // (batch, 1) is how a step of a C++ block hands it on.
    if (seen.dim() > 0)
      check_shape("start", seen.dim() == 2 ? seen.squeeze(1) : seen, "(batch,)", {u.sym_size(0)});
    check_device("start", seen, u);
    check_step_values("start", seen.reshape({-1, 1, 1}), {});
    counts = counts + seen.reshape({-1, 1});
  } else {
    LAGSSM_CHECK(!or_undefined(state).defined(),
                 "with a state, start must say how many samples it has seen, got none");
  }
  return counts.expand_symint({u.sym_size(0), u.sym_size(1)});
}

at::Tensor since_resets(const at::Tensor& counts, const at::Tensor& u, const at::Tensor& resets) {
  check_input(u);
  check_resets(resets, u);
  const at::Tensor time = at::arange(at::Scalar(u.sym_size(1)), counts.options());
  const at::Tensor latest = std::get<0>(at::where(resets, time, -1).cummax(1));
  return at::where(latest >= 0, time - latest, counts);
}

at::Tensor scaled_decays(const at::Tensor& counts) {
  constexpr double kForgetsAll = 800;  // exp(-800) is 0: the first sample replaces the state
  return to_precise(counts).reciprocal().log1p().clamp_max(kForgetsAll).unsqueeze(2);
}

TORCH_LIBRARY_FRAGMENT(lagssm, library) {
  register_composite(library, "_within_lengths", &within_lengths);
  register_composite(library, "_sample_counts", &sample_counts);
  register_composite(library, "_since_resets", &since_resets);
  register_composite(library, "_scaled_decays", &scaled_decays);
}

}  // namespace lagssm::ops
