#include "lagssm/ops/time/learned.h"

#include <ATen/EmptyTensor.h>
#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

#include <map>
#include <numbers>
#include <random>

#include "lagssm/lock.h"
#include "lagssm/ops/cache/cache.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/support/plain.h"
#include "lagssm/ops/support/views.h"
#include "lagssm/ops/time/timescales.h"

namespace lagssm::ops {
namespace {

// Guarded by the Lock, and never destroyed, since a static layer may be destroyed later.
auto& keyed_memories() {
  static auto* const memories =
      new std::map<std::pair<std::string, int64_t>, std::weak_ptr<const Memory>>;
  return *memories;
}

bool is_built_in(const std::string& description) {
  try {
    parse_memory(description);
    return true;
  } catch (const std::invalid_argument&) {
    return false;
  }
}

// The operator lagssm::_integrate. It gets the state's size only for the meta device.
TensorPair integrate_on_the_host(const at::Tensor& dt, const OptionalTensor& carrier,
                                 std::string_view hold, std::string_view description,
                                 int64_t number, int64_t /*size*/) {
  return discretize(*MemoryKey::find(description, number), parse_hold(hold), dt, carrier);
}

TensorPair integrate_shapes(const at::Tensor& dt, const OptionalTensor& /*carrier*/,
                            std::string_view /*hold*/, std::string_view /*description*/,
                            int64_t /*number*/, int64_t size) {
  return {dt.new_empty_symint({dt.sym_size(0), size, size}),
          dt.new_empty_symint({dt.sym_size(0), size})};
}

using Integrate = std::function<TensorPair(const at::Tensor& dt, const OptionalTensor& carrier)>;

// The lag integral has no derivative of its own. So it is taken at a few points close around
// (log dt, carrier), and autograd gets the parabola through them. At the centre that has the
// integral's very value, and its first two derivatives.
TensorPair interpolated(const Integrate& integrate, const at::Tensor& dt,
                        const OptionalTensor& carrier) {
  constexpr double kGap = 0x1p-15;  // which balances the parabola's error against rounding
  const at::Tensor own_dt = dt.detach();
  const at::Tensor x = (dt / own_dt).log() / kGap;
  std::vector<at::Tensor> dts{own_dt, own_dt * std::exp(kGap), own_dt * std::exp(-kGap)};
  std::vector<at::Tensor> weights{x * (x + 1) / 2, x * (x - 1) / 2};  // of all but the centre
  OptionalTensor carriers;
  if (carrier) {
    const at::Tensor own = carrier->detach();
    const at::Tensor y = (*carrier - own) / kGap;
    const at::Tensor both = x * y;
    dts.insert(dts.end(), {own_dt, own_dt, dts[1]});
    carriers = at::cat({own, own, own, own + kGap, own - kGap, own + kGap});
    weights = {weights[0] - both, weights[1], y * (y + 1) / 2 - both, y * (y - 1) / 2, both};
  }
  const auto [A, B] = integrate(at::cat(dts), carriers);
  const at::Tensor by_point = at::stack(weights, 1).unsqueeze(1);  // (G, 1, points - 1)
  const auto blend = [&](const at::Tensor& values) {
    const at::Tensor points = values.unflatten(0, {std::ssize(dts), -1});
    const at::Tensor centre = points[0];
    const at::Tensor changes = (points.slice(0, 1) - centre).flatten(2).transpose(0, 1);
    return centre + by_point.bmm(changes).view_as(centre);
  };
  return {blend(A), blend(B)};
}

bool is_transformed() {
  return c10::impl::tls_is_dispatch_key_included(c10::DispatchKey::FuncTorchDynamicLayerFrontMode);
}

bool may_get_a_gradient(const at::Tensor& tensor) {
  return tensor.defined() && (is_transformed() || has_tangent(tensor) ||
                              (at::GradMode::is_enabled() && tensor.requires_grad()));
}

}  // namespace

MemoryKey::MemoryKey(const Memory& memory) {
  if (memory.is_exact()) return;
  description = memory.describe();
  // At random, so that a program exported from another process cannot name one of ours.
  if (!is_built_in(description))
    number =
        1 + static_cast<int64_t>(uint64_t{std::random_device()()} << 30 ^ std::random_device()());
  const Lock lock;
  std::erase_if(keyed_memories(), [](const auto& each) { return each.second.expired(); });
  std::weak_ptr<const Memory>& known = keyed_memories()[{description, number}];
  memory_ = known.lock();
  if (!memory_) known = memory_ = std::make_shared<Memory>(memory);
}

std::shared_ptr<const Memory> MemoryKey::find(std::string_view description, int64_t number) {
  {
    const Lock lock;
    const auto found = keyed_memories().find({std::string(description), number});
    if (auto memory = found == keyed_memories().end() ? nullptr : found->second.lock())
      return memory;
  }
  LAGSSM_CHECK(number == 0, "this program learns the timescales or carriers of ", description,
               ", which is no longer loaded. Export lag.frozen(model) instead");
  return std::make_shared<Memory>(parse_memory(description));
}

TensorPair discretize(const Memory& memory, Hold hold, const at::Tensor& dt,
                      const OptionalTensor& carrier) {
  LAGSSM_CHECK(dt.dim() == 1 && (!carrier || carrier->sizes() == dt.sizes()),
               "dt must be a vector, with one carrier for each entry, got shape ", dt.sizes(),
               " and ", carrier ? carrier->sizes() : dt.sizes());
  const int64_t size = memory.state_size(hold, carrier.has_value());
  const at::Tensor steps = dt.cpu();
  const at::Tensor turns = carrier ? carrier->cpu() : at::Tensor();
  // Not by the dispatcher: under torch.func that gives a wrapper, which cannot be written to.
  const at::Tensor A = at::detail::empty_cpu({dt.size(0), size, size}, at::kDouble);
  const at::Tensor B = at::detail::empty_cpu({dt.size(0), size}, at::kDouble);
  const auto number_at = [](const at::Tensor& values, int64_t index) {
    const bool is_usual = is_plain(values) && values.scalar_type() == at::kDouble;
    return is_usual ? data_of<const double>(values)[index * values.stride(0)]
                    : values[index].item<double>();
  };
  for (int64_t g = 0; g < dt.size(0); ++g) {
    const System system = memory.discretize(
        number_at(steps, g), hold, carrier ? std::optional(number_at(turns, g)) : std::nullopt);
    Matrix::Map(data_of<double>(A) + g * size * size, size, size) = system.A.transpose();
    Vector::Map(data_of<double>(B) + g * size, size) = system.B;
  }
  return {A.to(dt.device()), B.to(dt.device())};
}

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
    static const auto kIntegrate = c10::Dispatcher::singleton()
                                       .findSchemaOrThrow("lagssm::_integrate", "")
                                       .typed<decltype(integrate_on_the_host)>();
    const int64_t size = impulse.sym_size(0).guard_int(__FILE__, __LINE__) * (carrier ? 2 : 1) +
                         (parse_hold(hold) == Hold::foh ? 1 : 0);
    const Integrate integrate = [&](const at::Tensor& at_dt, const OptionalTensor& at_carrier) {
      return kIntegrate.call(at_dt, at_carrier, hold, description, number, size);
    };
    return learns ? interpolated(integrate, dt, carrier)
                  : integrate(dt.detach(), carrier ? or_none(turns.detach()) : std::nullopt);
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
  using Key = c10::DispatchKey;
  register_composite(library, "_shifted_carriers", &shifted_carriers);
  register_composite(library, "_learned_matrices", &learned_matrices);
  library.impl("_integrate",
               torch::dispatch(Key::CompositeExplicitAutograd, &integrate_on_the_host));
  library.impl("_integrate", torch::dispatch(Key::Meta, &integrate_shapes));
}

}  // namespace lagssm::ops
