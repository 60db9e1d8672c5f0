#include "lagssm/nn/buffers/rules.h"

#include <ATen/ops/tensor.h>

#include "lagssm/nn/buffers/rounding.h"
#include "lagssm/nn/choices.h"
#include "lagssm/nn/tensors.h"
#include "lagssm/ops/checks.h"

namespace lagssm::detail {
namespace {

constexpr const char* kFillThem = "Call reset_parameters() on the layer, or load all its weights";

bool is_float64_vector(const at::Tensor& dt) {
  return dt.scalar_type() == at::kDouble && dt.dim() == 1 && dt.is_contiguous();
}

bool are_timescales(const std::vector<double>& dt) {
  return std::ranges::all_of(dt, [](double step) { return step > 0 && std::isfinite(step); });
}

// Uninitialised memory must not reach the integrator, which could take very long over it.
bool could_be_a_memory(const Buffers& given, const std::vector<double>& dt) {
  const auto is_sane = [](double step) { return step > 1e-30 && step < 1e9; };
  return std::ranges::all_of(dt, is_sane) && given.A.isfinite().all().item<bool>() &&
         given.B.isfinite().all().item<bool>() && given.B.any().item<bool>();
}

// The first of A and B whose dtype has at most `bytes`, as an index into kBuffers; or 0.
size_t first_within(const Buffers& buffers, int64_t bytes) {
  for (const size_t i : {1, 2}) {
    const at::Tensor& matrix = buffers.*kBuffers[i];
    if (matrix.defined() && matrix.element_size() <= bytes) return i;
  }
  return 0;
}

}  // namespace

struct BufferRules::Findings {
  bool is_signed = false;
  bool is_rounded = false;         ///< A and B are, or once were, of a type narrower than float64
  std::vector<double> dt{};        ///< with the digits that rounding took, if the history has them
  bool dt_moved = false;           ///< it differs from the history's by more than rounding
  bool dt_is_lost = false;         ///< it moved and was rounded to a half type, so nothing is exact
  std::optional<Buffers> exact{};  ///< the memory's own, if they were built and those given match
};

BufferRules::BufferRules(const Memory& memory, Hold hold, bool learn_dt)
    : BufferRules(text(memory.describe(), ", hold=", hold_name(hold))) {
  hold_ = hold;
  if (learn_dt) {
    names_ = {"signature", "generator", "impulse"};
    build_ = [memory](const std::vector<double>&) { return to_tensors(memory.generator()); };
  } else {
    names_ = {"signature", "A", "B", "dt"};
    build_ = [memory, hold](const std::vector<double>& dt) {
      return discretize(memory, hold, at::tensor(dt, at::kDouble));
    };
  }
}

BufferRules::BufferRules(const std::string& memory) : signature_(memory), names_{"signature"} {}

std::map<std::string, at::Tensor> BufferRules::by_name(const Buffers& buffers) const {
  std::map<std::string, at::Tensor> named;
  for (size_t i = 0; i < names_.size(); ++i) {
    if ((buffers.*kBuffers[i]).defined()) named[names_[i]] = buffers.*kBuffers[i];
  }
  return named;
}

bool BufferRules::is_complete(const Buffers& buffers) const {
  return build_ && std::all_of(kBuffers.begin(), kBuffers.begin() + std::ssize(names_),
                               [&](auto each) { return (buffers.*each).defined(); });
}

Buffers BufferRules::built(const std::vector<double>& dt) const {
  const ops::OutsideAnyMode outside;
  Buffers buffers{signature_.tensor()};
  if (build_) std::tie(buffers.A, buffers.B) = build_(dt);
  if (names_.size() == kBuffers.size()) buffers.dt = at::tensor(dt, at::kDouble);
  return buffers;
}

void BufferRules::set_dynamics(ops::Call& call, const Buffers& buffers,
                               const at::Tensor& log_dt) const {
  call.A = buffers.A;
  call.B = buffers.B;
  if (!log_dt.defined()) return;
  call.dynamics = ops::Dynamics::timescales;
  call.log_dt = log_dt;
  call.hold = hold_;
}

// Building A and B is slow, so they are compared with the memory's only if something is amiss, or
// if the caller `doubts` them.
BufferRules::Findings BufferRules::examine(const Buffers& given, const History& history,
                                           bool doubts) const {
  // Loaders cast a rounded file back to float64, so the values are asked as well as the dtype.
  const double of_A = coarseness(given.A);
  const double of_B = coarseness(given.B);
  const bool is_narrow = first_within(given, 4) != 0 || (of_A > 0 && of_B > 0);
  const double rounding = !is_narrow ? 0 : of_A > 0 ? of_A : of_B;
  Findings found{.is_signed = signature_.equals(given.signature), .is_rounded = rounding > 0};
  if (given.dt.defined()) {
    const double of_dt = std::min(coarseness(given.dt),
                                  rounding > 0 ? rounding : epsilon_of(given.dt.scalar_type()));
    found.dt = to_numbers(given.dt);
    found.dt_moved = !std::ranges::equal(found.dt, history.dt, [&](double now, double before) {
      return matches(now, before, of_dt);
    });
    found.dt_is_lost = found.dt_moved && is_half(of_dt) && is_half(rounding);
    if (!found.dt_moved) found.dt = history.dt;
  }
  const bool could_be_ours = found.is_signed || signature_.is_as_long_as(given.signature);
  if ((doubts || !found.is_signed || found.is_rounded) && could_be_ours && !found.dt_is_lost)
    found.exact = fitting(given, found.dt, found.is_rounded);
  return found;
}

// The memory's own buffers for `dt`, if the given A and B match them.
std::optional<Buffers> BufferRules::fitting(const Buffers& given, const std::vector<double>& dt,
                                            bool rounded) const {
  if (!could_be_a_memory(given, dt)) return {};
  const Buffers exact = built(dt);
  const bool fits = matches(given.A, exact.A, rounded ? coarseness(given.A) : 0) &&
                    matches(given.B, exact.B, rounded ? coarseness(given.B) : 0);
  return fits ? std::optional(exact) : std::nullopt;
}

bool BufferRules::are_unedited(const Buffers& buffers) const {
  const std::vector<double> dt =
      buffers.dt.defined() ? to_numbers(buffers.dt) : std::vector<double>();
  return fitting(buffers, dt, false).has_value();
}

Buffers BufferRules::replaced(const Buffers& given, const Buffers& fresh) const {
  const at::Device device = given.A.device();
  // A sound dt stays the same tensor, since the user may hold it and edit it again.
  const bool keeps_dt =
      !given.dt.defined() || (is_float64_vector(given.dt) && given.dt.device() == device &&
                              to_numbers(given.dt) == to_numbers(fresh.dt));
  return with_own_signature({given.signature, fresh.A.to(device), fresh.B.to(device),
                             keeps_dt ? given.dt : fresh.dt.to(device)});
}

Buffers BufferRules::with_own_signature(Buffers given) const {
  if (given.signature.defined() && !signature_.is_exactly(given.signature))
    given.signature = signature_.tensor().to(given.signature.device());
  return given;
}

std::string BufferRules::rounding_fault(const Buffers& given, bool dt_is_lost) const {
  const size_t index = std::max<size_t>(first_within(given, 4), 1);
  const at::Tensor& matrix = given.*kBuffers[index];
  return text(names_[index], " was rounded to ",
              matrix.element_size() < 8 ? c10::toString(matrix.scalar_type()) : "half precision",
              ", expected Double, and cannot be rebuilt, because ",
              dt_is_lost ? "dt was rounded too. Construct the layer with the dt that it was saved "
                           "with. Or load"
                         : "it is not this memory's. Keep matrices of your own in float64. Load",
              " the weights unrounded and then cast with .to(), which spares the buffers");
}

Buffers BufferRules::mended(const Buffers& given, const History& history,
                            std::string& warning) const {
  const ops::OutsideAnyMode outside;
  const auto require_own = [&](bool is_own) {
    LAGSSM_CHECK(is_own || !Signature::is_readable(given.signature),
                 "signature: ", signature_.mismatch(given.signature));
    LAGSSM_CHECK(is_own, "the layer's buffers were never filled, or hold another memory. ",
                 kFillThem);
  };
  if (!is_complete(given)) {
    require_own(signature_.equals(given.signature) ||
                signature_.was_averaged_into(given.signature));
    return with_own_signature(given);
  }
  const Findings found = examine(given, history, /*doubts=*/!history.was_filled);
  if (found.exact && found.is_rounded) return replaced(given, *found.exact);
  require_own(found.is_signed || found.exact ||
              (history.was_filled && signature_.was_averaged_into(given.signature)));
  LAGSSM_CHECK(are_timescales(found.dt), "dt must be positive and finite, got ",
               at::ArrayRef(found.dt), history.was_filled ? "" : text(". ", kFillThem));
  LAGSSM_CHECK(!found.dt_is_lost && first_within(given, 2) == 0,
               rounding_fault(given, found.dt_is_lost));

  // A and B follow a new dt if they are still the old one's. Otherwise they are the user's own.
  if (found.dt_moved && !found.exact && fitting(given, history.dt, found.is_rounded))
    return replaced(given, built(found.dt));
  if (first_within(given, 4) != 0) {
    warning = rounding_fault(given, false);
  } else if (!history.was_filled && !found.exact) {
    warning = text(names_[1], " and ", names_[2], " are not this memory's. If you did not edit ",
                   "them, they were never filled. ", kFillThem);
  }
  Buffers result = with_own_signature(given);
  if (given.dt.defined() && !is_float64_vector(given.dt))
    result.dt = at::tensor(found.dt, at::kDouble).to(given.dt.device());
  return result;
}

Buffers BufferRules::loadable(const Buffers& saved, const History& history,
                              const std::string& prefix) const {
  if (!saved.are_constant()) return saved;
  const ops::OutsideAnyMode outside;
  Buffers whole = saved;
  if (!saved.signature.defined()) whole.signature = signature_.tensor();
  const at::Tensor& signature = whole.signature;
  const bool has_all = is_complete(whole);
  const Findings found =
      has_all ? examine(whole, history, /*doubts=*/false)
              : Findings{signature_.equals(signature) || signature_.was_averaged_into(signature)};
  if (found.exact && found.is_rounded) return replaced(saved, *found.exact);
  // If a half type garbled the signature, the rounding is the fault to report.
  LAGSSM_CHECK(
      found.is_signed || found.exact || (found.dt_is_lost && !Signature::is_readable(signature)),
      prefix, "signature: ", signature_.mismatch(signature));
  LAGSSM_CHECK(are_timescales(found.dt), prefix, "dt must be positive and finite, got ",
               at::ArrayRef(found.dt));
  LAGSSM_CHECK(!found.dt_is_lost && first_within(saved, 4) == 0, prefix,
               rounding_fault(saved, found.dt_is_lost));
  LAGSSM_CHECK(!saved.dt.defined() || saved.dt.scalar_type() == at::kDouble, prefix,
               "dt was rounded to ", saved.dt.scalar_type(), ", expected Double");
  return with_own_signature(saved);
}

}  // namespace lagssm::detail
