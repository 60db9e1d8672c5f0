#include "lagssm/ops/time/timescales.h"

#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

#include <numbers>

#include "lagssm/ops/checks.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/time/learned.h"

namespace lagssm::ops {
namespace {

// Its exponential holds the step's B beside its A. The leading states are a constant and, under
// foh, a ramp, as in memory/closed_forms.cpp.
at::Tensor augmented(const at::Tensor& A, const at::Tensor& B, Hold hold) {
  const at::Tensor rows = to_precise(at::cat({B.unsqueeze(1), A}, 1));
  if (hold != Hold::foh) return at::constant_pad_nd(rows, {0, 0, 1, 0});
  const int64_t size = B.size(0);
  return at::constant_pad_nd(rows, {1, 0, 2, 0}) +
         at::constant_pad_nd(at::ones({1, 1}, rows.options()), {0, size + 1, 1, size});
}

// The last state keeps the previous sample, which gets the share of `level` that the newest does
// not.
TensorPair with_previous_sample(const at::Tensor& A, const at::Tensor& level,
                                const at::Tensor& newest) {
  return {at::constant_pad_nd(at::cat({A, (level - newest).unsqueeze(2)}, 2), {0, 0, 0, 1}),
          at::constant_pad_nd(newest, {0, 1}, 1)};
}

// real + i imaginary, (G, N, N) each, as it acts on real parts stacked above imaginary ones.
at::Tensor as_real_matrices(const at::Tensor& real, const at::Tensor& imaginary) {
  return at::cat({at::cat({real, -imaginary}, 2), at::cat({imaginary, real}, 2)}, 1);
}

}  // namespace

template <decltype(flow)* exponential>
TensorPair exponentiate(const at::Tensor& generator, const at::Tensor& impulse,
                        const at::Tensor& dt, std::string_view name) {
  const Hold hold = parse_hold(name);
  const int64_t leading = hold == Hold::foh ? 2 : 1;
  const at::Tensor rows = exponential(augmented(generator, impulse, hold), dt).slice(1, leading);
  const at::Tensor A = rows.slice(2, leading);
  if (hold == Hold::dirac) return {A.contiguous(), to_precise(impulse).repeat({dt.size(0), 1})};
  const at::Tensor level = rows.select(2, leading - 1);
  if (hold == Hold::zoh) return {A.contiguous(), level.contiguous()};
  return with_previous_sample(A, level, rows.select(2, 0) / dt.unsqueeze(1));
}

// With X = dt G + i angle, A is expm(X). Each order of the hold divides what is left of it by X.
TensorPair exponentiate_on_carriers(const at::Tensor& generator, const at::Tensor& impulse,
                                    const at::Tensor& dt, const at::Tensor& carrier, Hold hold) {
  const at::Tensor G = to_precise(generator);
  const at::Tensor b = at::cat({to_precise(impulse), at::zeros_like(to_precise(impulse))});
  const at::Tensor angle = carrier.view({-1, 1, 1}) * (2 * std::numbers::pi);
  const at::Tensor decay = flow(G, dt);
  const at::Tensor A = as_real_matrices(angle.cos() * decay, angle.sin() * decay);
  if (hold == Hold::dirac) return {A, b.repeat({dt.size(0), 1})};
  const at::Tensor X =
      as_real_matrices(dt.view({-1, 1, 1}) * G, angle * at::eye(G.size(0), G.options()));
  // The form that reports no errors, since that would wait for a GPU. X is never singular.
  const auto divided = [&](const at::Tensor& values) {
    return std::get<0>(at::linalg_solve_ex(X, values.unsqueeze(2))).squeeze(2);
  };
  const at::Tensor push = dt.unsqueeze(1) * b;
  const at::Tensor level = divided(A.bmm(push.unsqueeze(2)).squeeze(2) - push);
  if (hold == Hold::zoh) return {A, level};
  return with_previous_sample(A, level, divided(level - push));
}

template decltype(exponentiate<>) exponentiate<flow>;
template decltype(exponentiate<>) exponentiate<flow_by_squaring>;

Call with_matrices(Call call, const TensorPair& matrices) {
  std::tie(call.A, call.B) = matrices;
  call.dynamics = Dynamics::matrices;
  call.hold = Hold::zoh;
  call.log_dt = call.carrier = call.carrier_shift = at::Tensor();
  return call;
}

Call with_matrices(const Call& call, decltype(exponentiate<>)* form) {
  check_call(call);
  const at::Tensor dt = to_precise(call.log_dt).exp();
  if (!call.carrier.defined())
    return with_matrices(call, form(call.A, call.B, dt, hold_name(call.hold)));
  at::Tensor carrier = to_precise(call.carrier);
  if (call.carrier_shift.defined()) carrier = shifted_carriers(carrier, call.carrier_shift, dt);
  return with_matrices(call, exponentiate_on_carriers(call.A, call.B, dt, carrier, call.hold));
}

TORCH_LIBRARY_FRAGMENT(lagssm, library) {
  register_composite(library, "_exponentiate_portable", &exponentiate<flow_by_squaring>);
}

}  // namespace lagssm::ops
