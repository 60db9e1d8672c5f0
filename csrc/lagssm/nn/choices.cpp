#include "lagssm/nn/choices.h"

#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

#include "lagssm/nn/tensors.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/time/steps.h"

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

double rate_for_steps(const Memory& memory, Hold hold, bool has_carrier) {
  return hold == Hold::zoh && !has_carrier ? memory.legs_rate().value_or(0) : 0;
}

void require_adaptable(const Memory& memory, Hold hold, bool has_carrier) {
  LAGSSM_CHECK_VALUE(
      rate_for_steps(memory, hold, has_carrier) > 0 && memory.size() <= kBernsteinStates,
      "adaptive needs Exponential + Legendre(1 to ", kBernsteinStates,
      ") under zoh, with no carrier, got ", memory.describe(), " under ", hold_name(hold),
      has_carrier ? ", on carriers" : "");
}

Choices choices_for_steps(const Memory& memory, Hold hold, const std::optional<TensorPair>& learned,
                          const ops::MemoryKey& key, const at::Tensor& dt,
                          const OptionalTensor& carrier, const at::Tensor& steps,
                          const at::Tensor& u, const OptionalTensor& lengths) {
  LAGSSM_CHECK_VALUE(!steps.requires_grad() || !at::GradMode::is_enabled(),
                     "steps gets a gradient only for Exponential + Legendre under zoh, but this "
                     "layer has ",
                     memory.describe(), " under ", hold_name(hold), carrier ? ", on carriers" : "",
                     "; pass steps.detach()");
  LAGSSM_CHECK_VALUE(
      steps.dim() != 3,
      "steps may differ by channel only for Exponential + Legendre under zoh, but this layer has ",
      memory.describe(), " under ", hold_name(hold), carrier ? ", on carriers" : "");
  const auto [distinct, choice] = at::_unique(ops::checked_steps(steps, u, lengths), true, true);
  const int64_t size = memory.state_size(hold, carrier.has_value());
  const auto [A, B] = stack_systems(distinct, dt.device(), [&](double factor) -> TensorPair {
    if (factor == 0) {
      return {at::eye(size, dt.options()).expand({dt.size(0), size, size}),
              at::zeros({dt.size(0), size}, dt.options())};
    }
    const OptionalTensor turns = carrier ? OptionalTensor(*carrier * factor) : std::nullopt;
    if (!learned) return ops::discretize(memory, hold, dt * factor, turns);
    return ops::learned_matrices(std::get<0>(*learned), std::get<1>(*learned), dt * factor, turns,
                                 hold_name(hold), key.description, key.number);
  });
  return {A, B, choice.to(u.device())};
}

Choices choices_at_counts(const TimeVaryingMemory& memory, double dt, const at::Tensor& counts) {
  const auto [distinct, choice] = at::_unique(counts.cpu(), true, true);
  const auto [A, B] =
      stack_systems(distinct, ops::precise_device(counts.device()),
                    [&](double count) { return to_tensors(memory.discretize(count * dt, dt)); });
  return {A.unsqueeze(1), B.unsqueeze(1), choice};
}

}  // namespace lagssm::detail
