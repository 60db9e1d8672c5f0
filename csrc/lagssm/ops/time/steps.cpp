#include "lagssm/ops/time/steps.h"

#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

#include "lagssm/ops/checks.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/support/indices.h"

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

at::Tensor decays_of(const at::Tensor& steps, const at::Tensor& u, const OptionalTensor& lengths,
                     const at::Tensor& dt, double rate) {
  return checked_steps(steps, u, lengths).unsqueeze(2) * (dt * rate);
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
  register_composite(library, "_decays", &decays_of);
  register_composite(library, "_within_lengths", &within_lengths);
  register_composite(library, "_sample_counts", &sample_counts);
  register_composite(library, "_since_resets", &since_resets);
  register_composite(library, "_scaled_decays", &scaled_decays);
}

}  // namespace lagssm::ops
