#include "lagssm/ops/time/integrated.h"

#include <ATen/EmptyTensor.h>
#include <ATen/TensorOperators.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <torch/library.h>

#include <map>
#include <random>

#include "lagssm/lock.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/support/plain.h"
#include "lagssm/ops/support/views.h"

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

int64_t terms_of(bool has_carrier, bool with_derivatives) {
  return !with_derivatives ? 1 : has_carrier ? 6 : 3;
}

// The operator lagssm::_integrate. It gives the Taylor coefficients of A with B as a last column:
// (terms, G, N, N + 1). With x and y the changes of dt and of the carrier, they are those of 1, x,
// x^2, y, y^2 and x y. The lag integral has no derivative of its own, so they come from its values
// at a few points close by. `size` is N, for the meta device.
at::Tensor integrate_on_the_host(const at::Tensor& dt, const OptionalTensor& carrier,
                                 std::string_view hold, std::string_view description,
                                 int64_t number, int64_t size, bool with_derivatives) {
  constexpr double kGap = 0x1p-15;  // which balances the error of a parabola against rounding
  const std::shared_ptr<const Memory> memory = MemoryKey::find(description, number);
  const Hold own_hold = parse_hold(hold);
  LAGSSM_CHECK(dt.dim() == 1 && (!carrier || carrier->sizes() == dt.sizes()) &&
                   size == memory->state_size(own_hold, carrier.has_value()),
               "dt, carrier and size must suit each other and ", description, ", got dt of shape ",
               dt.sizes(), " and size ", size);
  const at::Tensor steps = as_contiguous(dt.cpu(), at::kDouble);
  const at::Tensor turns = carrier ? as_contiguous(carrier->cpu(), at::kDouble) : at::Tensor();
  const int64_t groups = dt.size(0);
  const at::Tensor terms = at::detail::empty_cpu(
      {terms_of(carrier.has_value(), with_derivatives), groups, size, size + 1}, at::kDouble);
  for (int64_t g = 0; g < groups; ++g) {
    const double step = data_of<const double>(steps)[g];
    const double gap = kGap * step;
    const auto moved_by = [&](double x, double y) {
      std::optional<double> turn;
      if (carrier) turn = data_of<const double>(turns)[g] + y;
      const System system = memory->discretize(step + x, own_hold, turn);
      Matrix transposed(size + 1, size);  // since Eigen stores columns, and torch rows
      transposed << system.A.transpose(), system.B.transpose();
      return transposed;
    };
    const auto term = [&](int64_t index) {
      return Matrix::Map(data_of<double>(terms) + (index * groups + g) * size * (size + 1),
                         size + 1, size);
    };
    term(0) = moved_by(0, 0);
    if (!with_derivatives) continue;
    const auto add_parabola = [&](int64_t first, double x, double y) {
      Matrix ahead = moved_by(x, y) - term(0);
      const Matrix behind = moved_by(-x, -y) - term(0);
      term(first) = (ahead - behind) / (2 * (x + y));
      term(first + 1) = (ahead + behind) / (2 * (x + y) * (x + y));
      return ahead;
    };
    const Matrix along_dt = add_parabola(1, gap, 0);
    if (!carrier) continue;
    const Matrix along_carrier = add_parabola(3, 0, kGap);
    term(5) = (moved_by(gap, kGap) - term(0) - along_dt - along_carrier) / (gap * kGap);
  }
  return terms.to(dt.device());
}

at::Tensor integrate_shapes(const at::Tensor& dt, const OptionalTensor& carrier,
                            std::string_view /*hold*/, std::string_view /*description*/,
                            int64_t /*number*/, int64_t size, bool with_derivatives) {
  return dt.new_empty_symint(
      {terms_of(carrier.has_value(), with_derivatives), dt.sym_size(0), size, size + 1},
      at::kDouble);
}

// A and B from those coefficients. The changes are zero, but autograd follows them.
TensorPair from_taylor_terms(const at::Tensor& stacked, const at::Tensor& dt,
                             const at::Tensor& carrier) {
  const std::vector<at::Tensor> terms = stacked.unbind();
  const auto change_of = [](const at::Tensor& own) {
    return (own - own.detach()).view({-1, 1, 1});
  };
  at::Tensor both = terms[0];
  if (terms.size() > 1) {
    const at::Tensor x = change_of(dt);
    both = both.addcmul(x, terms[1].addcmul(x, terms[2]));
    if (carrier.defined()) {
      const at::Tensor y = change_of(carrier);
      both = both.addcmul(y, terms[3].addcmul(y, terms[4]).addcmul(x, terms[5]));
    }
  }
  const std::vector<at::Tensor> parts = both.split_with_sizes_symint({both.sym_size(1), 1}, 2);
  return {parts[0].contiguous(), parts[1].squeeze(2).contiguous()};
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

TensorPair integrated(const at::Tensor& dt, const OptionalTensor& carrier, std::string_view hold,
                      std::string_view description, int64_t number, int64_t size,
                      bool with_derivatives) {
  static const auto kIntegrate = c10::Dispatcher::singleton()
                                     .findSchemaOrThrow("lagssm::_integrate", "")
                                     .typed<decltype(integrate_on_the_host)>();
  const OptionalTensor own_carrier = carrier ? or_none(carrier->detach()) : std::nullopt;
  return from_taylor_terms(
      kIntegrate.call(dt.detach(), own_carrier, hold, description, number, size, with_derivatives),
      dt, or_undefined(carrier));
}

TORCH_LIBRARY_FRAGMENT(lagssm, library) {
  using Key = c10::DispatchKey;
  library.impl("_integrate",
               torch::dispatch(Key::CompositeExplicitAutograd, &integrate_on_the_host));
  library.impl("_integrate", torch::dispatch(Key::Meta, &integrate_shapes));
}

}  // namespace lagssm::ops
