#include "lagssm/nn/buffers/rules.h"

#include <ATen/ops/tensor.h>

#include "lagssm/memory/carriers.h"
#include "lagssm/nn/buffers/rounding.h"
#include "lagssm/nn/tensors.h"
#include "lagssm/ops/checks.h"

namespace lagssm::detail {
namespace {

constexpr const char* kFillThem = "Call reset_parameters() on the layer, or load all its weights";

bool is_float64_vector(const at::Tensor& dt) {
  return dt.scalar_type() == at::kDouble && dt.dim() == 1 && dt.is_contiguous();
}

// Uninitialised memory must not reach the integrator, which could take very long over it.
bool could_be_a_memory(const Buffers& given, const at::Tensor& dt) {
  const bool is_sane = !dt.defined() || dt.gt(1e-30).logical_and(dt.lt(1e9)).all().item<bool>();
  return is_sane && given.A.isfinite().all().item<bool>() &&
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
  std::vector<double> timing{};    ///< with the digits that rounding took, if the history has them
  bool dt_moved = false;           ///< it differs from the history's by more than rounding
  bool dt_is_lost = false;         ///< it moved and was rounded to a half type, so nothing is exact
  std::optional<Buffers> exact{};  ///< the memory's own, if they were built and those given match
};

BufferRules::BufferRules(const Memory& memory, Hold hold, LayerForm form)
    : BufferRules(text(memory.describe(), ", hold=", hold_name(hold))) {
  hold_ = hold;
  form_ = form;
  slots_.push_back({form.learns() ? "generator" : "A", &Buffers::A});
  slots_.push_back({form.learns() ? "impulse" : "B", &Buffers::B});
  if (!form.learns_dt) slots_.push_back({"dt", &Buffers::dt});
  if (form.has_carrier)
    slots_.push_back({form.learns_carrier ? "initial_carrier" : "carrier", &Buffers::carrier});
  if (form.learns()) key_ = ops::MemoryKey(memory);
  build_ = [memory, hold, form](const Buffers& timing) {
    return form.learns() ? to_tensors(memory.generator())
                         : ops::discretize(memory, hold, timing.dt, ops::or_none(timing.carrier));
  };
}

BufferRules::BufferRules(const std::string& memory) : signature_(memory) {}

std::map<std::string, at::Tensor> BufferRules::by_name(const Buffers& buffers) const {
  std::map<std::string, at::Tensor> named;
  for (const auto& [name, member] : slots_) {
    if ((buffers.*member).defined()) named[name] = buffers.*member;
  }
  return named;
}

bool BufferRules::is_complete(const Buffers& buffers) const {
  return build_ && std::ranges::all_of(
                       slots_, [&](const Slot& slot) { return (buffers.*slot.member).defined(); });
}

// The buffers dt and carrier, as far as the layer has them.
Buffers BufferRules::split(const std::vector<double>& timing) const {
  const at::ArrayRef all(timing);
  const size_t steps = !build_ || form_.learns_dt ? 0 : all.size() / (form_.has_carrier ? 2 : 1);
  Buffers buffers;
  if (build_ && !form_.learns_dt) buffers.dt = at::tensor(all.slice(0, steps), at::kDouble);
  if (form_.has_carrier) buffers.carrier = at::tensor(all.slice(steps), at::kDouble);
  return buffers;
}

Buffers BufferRules::built(const std::vector<double>& timing) const {
  const ops::OutsideAnyMode outside;
  Buffers buffers = split(timing);
  buffers.signature = signature_.tensor();
  if (build_) std::tie(buffers.A, buffers.B) = build_(buffers);
  return buffers;
}

// What is wrong with the timing of the given buffers, if anything.
std::string BufferRules::timing_fault(const Buffers& given,
                                      const std::vector<double>& timing) const {
  if (timing.empty()) return "";
  if (given.dt.defined() && given.carrier.defined() && given.dt.numel() != given.carrier.numel())
    return text("carrier must have one value for each of the ", given.dt.numel(), " of dt, got ",
                given.carrier.numel());
  const Buffers parts = split(timing);
  if (parts.dt.defined() && !parts.dt.gt(0).logical_and(parts.dt.isfinite()).all().item<bool>())
    return text("dt must be positive and finite, got ", at::ArrayRef<double>(to_numbers(parts.dt)));
  constexpr double kHighest = kHighestCarrier + 1e-9;  // weight averaging moves the last digits
  if (parts.carrier.defined() && !parts.carrier.clamp(0, kHighest).equal(parts.carrier))
    return text("carrier must be from 0 to 0.5 cycles a sample, got ",
                at::ArrayRef<double>(to_numbers(parts.carrier)));
  return "";
}

void BufferRules::set_dynamics(ops::Call& call, const Buffers& buffers, const at::Tensor& log_dt,
                               const at::Tensor& carrier_shift) const {
  call.A = buffers.A;
  call.B = buffers.B;
  if (!form_.learns()) return;
  call.dynamics = ops::Dynamics::timescales;
  call.log_dt = log_dt.defined() ? log_dt : buffers.dt.log();
  call.carrier = buffers.carrier;
  call.carrier_shift = carrier_shift;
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
  if (const at::Tensor timing = joined_timing(given); timing.defined()) {
    // A generator of small whole numbers fits any type, and so shows no rounding of the timing.
    const bool shows_rounding = rounding > 0 && (!form_.learns() || first_within(given, 4) != 0 ||
                                                 coarseness(built(history.timing).B) == 0);
    const double of_dt =
        std::min(coarseness(timing), shows_rounding ? rounding : epsilon_of(timing.scalar_type()));
    found.timing = to_numbers(timing);
    found.dt_moved =
        !std::ranges::equal(found.timing, history.timing,
                            [&](double now, double before) { return matches(now, before, of_dt); });
    found.dt_is_lost = found.dt_moved && is_half(of_dt) && is_half(rounding);
    if (!found.dt_moved) found.timing = history.timing;
  }
  const bool could_be_ours = found.is_signed || signature_.is_as_long_as(given.signature);
  if ((doubts || !found.is_signed || found.is_rounded) && could_be_ours && !found.dt_is_lost)
    found.exact = fitting(given, found.timing, found.is_rounded);
  return found;
}

// The memory's own buffers for `timing`, if the given A and B match them.
std::optional<Buffers> BufferRules::fitting(const Buffers& given, const std::vector<double>& timing,
                                            bool rounded) const {
  if (!timing_fault(given, timing).empty() || !could_be_a_memory(given, split(timing).dt))
    return {};
  const Buffers exact = built(timing);
  const bool fits = matches(given.A, exact.A, rounded ? coarseness(given.A) : 0) &&
                    matches(given.B, exact.B, rounded ? coarseness(given.B) : 0);
  return fits ? std::optional(exact) : std::nullopt;
}

bool BufferRules::are_unedited(const Buffers& buffers) const {
  return fitting(buffers, timing_of(buffers), false).has_value();
}

Buffers BufferRules::replaced(const Buffers& given, const Buffers& fresh) const {
  const at::Device device = given.A.device();
  Buffers result{given.signature, fresh.A.to(device), fresh.B.to(device)};
  for (const auto each : kTiming) {
    // A sound one stays the same tensor, since the user may hold it and edit it again.
    const at::Tensor& own = given.*each;
    const bool is_kept = !own.defined() || (is_float64_vector(own) && own.device() == device &&
                                            to_numbers(own) == to_numbers(fresh.*each));
    result.*each = is_kept ? own : (fresh.*each).to(device);
  }
  return with_own_signature(result);
}

Buffers BufferRules::with_own_signature(Buffers given) const {
  if (given.signature.defined() && !signature_.is_exactly(given.signature))
    given.signature = signature_.tensor().to(given.signature.device());
  return given;
}

std::string BufferRules::rounding_fault(const Buffers& given, bool dt_is_lost) const {
  const size_t index = std::max<size_t>(first_within(given, 4), 1);
  const at::Tensor& matrix = given.*kBuffers[index];
  return text(slots_[index].name, " was rounded to ",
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
  const std::string fault = timing_fault(given, found.timing);
  LAGSSM_CHECK(fault.empty(), fault, history.was_filled ? "" : text(". ", kFillThem));
  LAGSSM_CHECK(!found.dt_is_lost && first_within(given, 2) == 0,
               rounding_fault(given, found.dt_is_lost));

  // A and B follow a new dt if they are still the old one's. Otherwise they are the user's own.
  if (found.dt_moved && !found.exact && fitting(given, history.timing, found.is_rounded))
    return replaced(given, built(found.timing));
  if (first_within(given, 4) != 0) {
    warning = rounding_fault(given, false);
  } else if (!history.was_filled && !found.exact) {
    warning = text(slots_[1].name, " and ", slots_[2].name,
                   " are not this memory's. If you did not edit ", "them, they were never filled. ",
                   kFillThem);
  }
  Buffers result = with_own_signature(given);
  for (const auto each : kTiming) {
    const at::Tensor& own = given.*each;
    if (own.defined() && !is_float64_vector(own))
      result.*each = (split(found.timing).*each).to(own.device());
  }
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
  const std::string fault = timing_fault(saved, found.timing);
  LAGSSM_CHECK(fault.empty(), prefix, fault);
  LAGSSM_CHECK(!found.dt_is_lost && first_within(saved, 4) == 0, prefix,
               rounding_fault(saved, found.dt_is_lost));
  for (const auto& [name, member] :
       at::ArrayRef(slots_).slice(std::min<size_t>(3, slots_.size()))) {
    const at::Tensor& own = saved.*member;
    LAGSSM_CHECK(!own.defined() || own.scalar_type() == at::kDouble, prefix, name,
                 " was rounded to ", own.scalar_type(), ", expected Double");
  }
  return with_own_signature(saved);
}

}  // namespace lagssm::detail
