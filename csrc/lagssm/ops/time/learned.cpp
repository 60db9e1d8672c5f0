#include "lagssm/ops/time/learned.h"

#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

#include <numbers>

#include "lagssm/ops/cache/cache.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/support/plain.h"
#include "lagssm/ops/time/timescales.h"

namespace lagssm::ops {
namespace {

bool may_get_a_gradient(const at::Tensor& tensor) {
  return tensor.defined() && (is_transformed() || has_tangent(tensor) ||
                              (at::GradMode::is_enabled() && tensor.requires_grad()));
}

}  // namespace

at::Tensor shifted_carriers(const at::Tensor& initial, const at::Tensor& shift,
                            const at::Tensor& dt) {
  const at::Tensor moved = at::addcmul(initial, dt, to_precise(shift), 0.5 / std::numbers::pi);
  const at::Tensor nearest = moved - moved.detach().round();
  return at::where(nearest < 0, -nearest, nearest);  // abs has no gradient at 0
}

TensorPair learned_matrices(const at::Tensor& generator, const at::Tensor& impulse,
                            const at::Tensor& dt, const OptionalTensor& carrier,
                            std::string_view hold, std::string_view description, int64_t number) {
  const at::Tensor turns = or_undefined(carrier);
  LAGSSM_CHECK(!carrier || carrier->sym_sizes() == dt.sym_sizes(),
               "carrier must have one value for each of dt, got shapes ", turns.sym_sizes(),
               " and ", dt.sym_sizes());
  const bool learns = may_get_a_gradient(dt) || may_get_a_gradient(turns);
  const auto build = [&]() -> TensorPair {
    if (description.empty()) {
      return carrier ? exponentiate_on_carriers(generator, impulse, dt, *carrier, parse_hold(hold))
                     : exponentiate(generator, impulse, dt, hold);
    }
    const int64_t size = impulse.sym_size(0).guard_int(__FILE__, __LINE__) * (carrier ? 2 : 1) +
                         (parse_hold(hold) == Hold::foh ? 1 : 0);
    return integrated(dt, carrier, hold, description, number, size, learns);
  };
  const auto is_constant = [](const at::Tensor& tensor) {
    return !tensor.defined() ||
           (is_plain(tensor) && tensor.is_cpu() && !may_get_a_gradient(tensor));
  };
  if (is_traced() || !std::ranges::all_of(std::array{generator, impulse, dt, turns}, is_constant))
    return build();
  // Calls without gradients then share the matrices, and so the kernels' tables.
  const OutsideAnyMode outside;
  const auto of_memory = static_cast<int64_t>(std::hash<std::string_view>()(description)) ^ number;
  return *Cached({generator, impulse})
              .with({dt, turns})
              .get<TensorPair>({of_memory, hold_order(parse_hold(hold))}, build);
}

TORCH_LIBRARY_FRAGMENT(lagssm, library) {
  register_composite(library, "_shifted_carriers", &shifted_carriers);
  register_composite(library, "_learned_matrices", &learned_matrices);
}

}  // namespace lagssm::ops
