#include "lagssm/nn/routing.h"

#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

#include "lagssm/nn/tensors.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/time/timescales.h"

namespace lagssm::detail {
namespace {

// Stacks the (A, B) of each value, on `device`. With no values, it stacks those of 0.
TensorPair stack_systems(const at::Tensor& values, at::Device device,
                         const std::function<TensorPair(double)>& system_of) {
  const at::Tensor listed = values.numel() > 0 ? values.cpu() : at::zeros({1});
  std::vector<at::Tensor> A(listed.size(0));
  std::vector<at::Tensor> B(A.size());
  for (int64_t i = 0; i < listed.size(0); ++i)
    std::tie(A[i], B[i]) = system_of(listed[i].item<double>());
  return {at::stack(A).to(device), at::stack(B).to(device)};
}

}  // namespace

TensorPair discretize(const Dynamics& dynamics, const at::Tensor& dt) {
  if (dynamics.generator.defined())
    return ops::exponentiate(dynamics.generator, dynamics.impulse, dt, hold_name(dynamics.hold));
  return stack_systems(dt, dt.device(), [&](double step) {
    return to_tensors(dynamics.memory.discretize(step, dynamics.hold));
  });
}

double rate_for_steps(const Memory& memory, Hold hold) {
  return hold == Hold::zoh ? memory.legs_rate().value_or(0) : 0;
}

// With few channels, most lanes would be idle. In float64 the closed form loses digits at small dt.
bool has_closed_taps(const ops::Operands& x) {
  return x.u.is_cpu() && x.u.size(2) >= kLeastChannelsForClosedTaps &&
         x.state_type() == at::kFloat && !x.state.defined();
}

ops::Results run_with_steps(const Dynamics& dynamics, const at::Tensor& dt, ops::Operands x,
                            const at::Tensor& steps, ops::Request request) {
  LAGSSM_CHECK_VALUE(!steps.requires_grad() || !at::GradMode::is_enabled(),
                     "steps gets a gradient only for Exponential + Legendre under zoh, but "
                     "this layer has ",
                     dynamics.memory.describe(), " under ", hold_name(dynamics.hold),
                     "; pass steps.detach()");
  const auto [distinct, choice] =
      at::_unique(ops::checked_steps(steps, x.u, ops::or_none(x.lengths)), true, true);
  const int64_t size = dynamics.memory.size() + (dynamics.hold == Hold::foh ? 1 : 0);
  std::tie(x.A, x.B) = stack_systems(distinct, dt.device(), [&](double factor) {
    if (factor > 0) return discretize(dynamics, dt * factor);
    return TensorPair{at::eye(size, dt.options()).expand({dt.size(0), size, size}),
                      at::zeros({dt.size(0), size}, dt.options())};
  });
  return ops::run_in_stretches(x, choice, request);
}

ops::Results run_at_counts(const TimeVaryingMemory& memory, double dt, ops::Operands x,
                           const at::Tensor& counts, ops::Request request) {
  const auto [distinct, choice] = at::_unique(counts.cpu(), true, true);
  const auto [A, B] = stack_systems(distinct, ops::precise_device(x.u.device()), [&](double count) {
    return to_tensors(memory.discretize(count * dt, dt));
  });
  x.A = A.unsqueeze(1);
  x.B = B.unsqueeze(1);
  return ops::run_in_stretches(x, choice, request);
}

ops::Operands operands_of(ops::Request request, const at::Tensor& u, const at::Tensor& C,
                          const at::Tensor& D, const OptionalTensor& state,
                          const OptionalTensor& lengths, const OptionalTensor& resets) {
  check_channels(u, C.size(0));
  const bool reads = ops::has_outputs(request);
  return {{.u = u,
           .C = reads ? C : at::Tensor(),
           .D = reads ? D : at::Tensor(),
           .state = ops::or_undefined(state)},
          ops::or_undefined(lengths),
          {},
          ops::Taps::none,
          ops::or_undefined(resets)};
}

void check_channels(const at::Tensor& u, int64_t channels) {
  ops::check_input(u);
  ops::check_shape("u", u, "(batch, length, channels)", {u.sym_size(0), u.sym_size(1), channels});
}

at::Tensor as_sequence(const at::Tensor& u, int64_t channels) {
  ops::check_dense("u", u);
  LAGSSM_CHECK(u.dim() == 2 && u.size(1) == channels,
               "u must have shape (batch, channels = ", channels, ") for one step, got ",
               u.sizes());
  return u.unsqueeze(1);
}

OptionalTensor as_sequence_of(const char* name, const OptionalTensor& values, const at::Tensor& u) {
  const at::Tensor given = ops::or_undefined(values);
  if (!given.defined()) return {};
  ops::check_shape(name, given, "(batch,)", {u.size(0)});
  return given.unsqueeze(1);
}

std::vector<at::Tensor> states_by_block(const at::Tensor& states, int64_t depth) {
  if (!states.defined()) return std::vector<at::Tensor>(depth);
  ops::check_dense("states", states);
  LAGSSM_CHECK_VALUE(states.dim() == 4 && states.size(0) == depth,
                     "states must have shape (depth = ", depth, ", batch, channels, N), got ",
                     states.sizes());
  return states.unbind();
}

void require_one_way(bool bidirectional, std::string_view action) {
  LAGSSM_CHECK_VALUE(
      !bidirectional, "a bidirectional layer cannot ", action,
      ": each output depends on later samples too. Give it whole sequences, or use a "
      "layer without bidirectional");
}

}  // namespace lagssm::detail
