// What a layer's buffers should be, after other code has cast, averaged, assigned or loaded them.
#include <ATen/Functions.h>

#include <cfloat>

#include "lagssm/memory/carriers.h"
#include "lagssm/nn/buffers/checker.h"
#include "lagssm/nn/buffers/rounding.h"
#include "lagssm/nn/tensors.h"
#include "lagssm/ops/cache/cache.h"
#include "lagssm/ops/support/plain.h"
#include "lagssm/ops/support/views.h"
#include "lagssm/stored/signatures.h"

namespace lagssm::detail {
namespace {

constexpr const char* kFillThem = ". Call reset_parameters(), or load all the layer's weights";
constexpr const char* kCastLater = ". Or load the weights unrounded, and then cast with .to()";

bool is_same_system(const Buffers& given, const Buffers& exact, bool is_rounded) {
  return matches(given.A, exact.A, is_rounded ? coarseness(given.A) : 0) &&
         matches(given.B.unsqueeze(0), exact.B.unsqueeze(0), is_rounded ? coarseness(given.B) : 0);
}

bool is_within(const at::Tensor& values, double least, double most) {
  return !values.defined() ||
         values.to(at::kDouble).clamp(least, most).equal(values.to(at::kDouble));
}

std::string timing_fault(const at::Tensor& dt, const at::Tensor& carrier) {
  if (!is_within(dt, DBL_MIN, DBL_MAX))
    return text("dt must be positive and finite, got ", at::ArrayRef(ops::to_numbers(dt)));
  if (!is_within(carrier, 0, kHighestCarrier + 1e-9))  // weight averaging moves the last digits
    return text("carrier must be from 0 to 0.5 cycles a sample, got ",
                at::ArrayRef(ops::to_numbers(carrier)));
  if (!dt.defined() || !carrier.defined() || dt.numel() == carrier.numel()) return "";
  return text("carrier must have a value for each of ", dt.numel(), " dt, got ", carrier.numel());
}

}  // namespace

bool are_constant(const Buffers& own) {
  for (const at::Tensor* each : {&own.signature, &own.A, &own.B, &own.dt, &own.carrier}) {
    if (each->defined() && !ops::is_plain(*each)) return false;
  }
  return !ops::is_differentiated(own.A) && !ops::is_differentiated(own.B);
}

at::Tensor timing_of(const Buffers& own) {
  if (own.dt.defined() && own.carrier.defined()) return at::cat({own.dt, own.carrier});
  return own.dt.defined()        ? own.dt
         : own.carrier.defined() ? own.carrier
                                 : at::empty({0}, at::kDouble);
}

bool BufferChecker::is_complete(const Buffers& own) const {
  return slots.size() > 1 &&
         std::ranges::all_of(slots, [&](auto s) { return (own.*s.second).defined(); });
}

Buffers BufferChecker::built(const std::vector<double>& values) const {
  const ops::OutsideAnyMode outside;
  Buffers own{stored::signature_of_text(signature)};
  const Memory* const memory = std::get_if<Memory>(&memory_);
  if (memory == nullptr) return own;
  const size_t steps = form.learns_dt ? 0 : values.size() / (form.has_carrier ? 2 : 1);
  if (!form.learns_dt) own.dt = at::tensor(at::ArrayRef(values).slice(0, steps), at::kDouble);
  if (form.has_carrier) own.carrier = at::tensor(at::ArrayRef(values).slice(steps), at::kDouble);
  std::tie(own.A, own.B) =
      form.learns() ? to_tensors(memory->generator())
                    : ops::discretize(*memory, form.hold, own.dt, ops::or_none(own.carrier));
  return own;
}

struct BufferChecker::Findings {
  bool has_moved = false;  ///< the timing is not the known one, even allowing for rounding
  bool fits = false;       ///< A and B are the memory's own, for the new timing or the known one
  Buffers exact{};         ///< those that should replace the given ones, on the CPU
  std::string fault{};
};

// Building A and B is slow, so they are compared with the memory's only if something is amiss.
BufferChecker::Findings BufferChecker::examine(const Buffers& given, bool is_trusted) const {
  const std::vector<double> known = timing;
  // Loaders cast a rounded file back to float64, so the values are asked as well as the dtype. A
  // generator of whole numbers fits any type, and so shows nothing.
  double rounding = std::max(epsilon_of(given.A.scalar_type()), epsilon_of(given.B.scalar_type()));
  if (rounding == 0 && coarseness(given.B) > 0 &&
      !(form.learns() && given.B.cpu().equal(built(known).B)))
    rounding = coarseness(given.A);
  const at::Tensor now = timing_of(given);
  const double of_now =
      std::min(coarseness(now), std::max(rounding, epsilon_of(now.scalar_type())));
  Findings found{.has_moved = !matches(now, at::tensor(known, at::kDouble), of_now)};
  if (found.has_moved) found.fault = timing_fault(given.dt, given.carrier);
  if (found.has_moved && is_half(rounding) && is_half(of_now) && found.fault.empty())
    found.fault = text(slots[1].first, " was rounded to half precision, and dt was rounded too. ",
                       "Construct the layer with the dt that it was saved with", kCastLater);
  // The integrator could take very long over uninitialised memory.
  const bool is_needed = is_trusted ? found.has_moved || rounding + of_now > 0
                                    : given.B.any().item<bool>() && is_within(given.dt, 1e-30, 1e9);
  if (!is_needed || !found.fault.empty()) return found;

  const Buffers exact = built(found.has_moved ? ops::to_numbers(now) : known);
  const bool is_current = is_same_system(given, exact, rounding > 0);
  found.fits = is_current || (found.has_moved && is_same_system(given, built(known), rounding > 0));
  if (found.fits && (rounding > 0 || !is_current)) found.exact = {.A = exact.A, .B = exact.B};
  if (of_now > 0 || now.device() != given.A.device())
    std::tie(found.exact.dt, found.exact.carrier) = std::tie(exact.dt, exact.carrier);
  return found;
}

Buffers BufferChecker::corrected(const Buffers& given, const std::string* file_prefix,
                                 bool must_follow) const {
  const bool is_file = file_prefix != nullptr;
  const std::string prefix = is_file ? *file_prefix : "";
  const bool has_all = is_complete(given);
  const std::string theirs = stored::text_of_signature(given.signature);
  const bool is_signed = stored::is_same_signature(theirs, signature);
  Findings found;
  if (has_all && (is_signed || theirs.size() == signature.size()))
    found = examine(given, /*is_trusted=*/is_signed && (was_filled || is_file));

  // Only A and B can tell whether a file's garbled signature was this one.
  const bool is_averaged =
      (!has_all || (was_filled && !is_file)) && stored::was_averaged_into(signature, theirs);
  const bool is_ours = is_signed || found.fits || is_averaged;
  LAGSSM_CHECK(
      is_ours || !(theirs.starts_with(stored::kSignatureStart) || (is_file && found.fault.empty())),
      prefix, "signature: the checkpoint was saved with another memory, '",
      stored::printable(theirs), "', but this layer has '", signature, "'");
  LAGSSM_CHECK(
      is_file || (is_ours && (was_filled || found.fits || !has_all || !found.fault.empty())),
      "the layer's buffers were never filled, or hold another memory", kFillThem);
  LAGSSM_CHECK(found.fault.empty(), prefix, found.fault, was_filled || is_file ? "" : kFillThem);
  LAGSSM_CHECK(found.fits || !found.has_moved || !must_follow,
               "dt or carrier has changed, but A and B ",
               "are not this memory's, so they cannot follow. Assign them too");

  Buffers right = given;
  if (theirs != signature || given.signature.scalar_type() != at::kByte)
    right.signature = stored::signature_of_text(signature).to(given.signature.device());
  for (const auto& [name, member] : at::ArrayRef(slots).slice(1)) {
    at::Tensor& own = right.*member;
    if ((found.exact.*member).defined()) own = (found.exact.*member).to(given.A.device());
    LAGSSM_CHECK(
        !own.defined() || own.scalar_type() == at::kDouble, prefix, name, " was rounded to ",
        own.scalar_type(),
        ", and cannot be rebuilt if it is not this memory's, or comes alone. Keep it in float64",
        kCastLater);
  }
  return right;
}

Buffers BufferChecker::loadable(Buffers saved, const std::string& prefix) const {
  const ops::OutsideAnyMode outside;
  if (!are_constant(saved)) return saved;
  if (!saved.signature.defined()) saved.signature = stored::signature_of_text(signature);
  return corrected(saved, &prefix, false);
}

// Comparing is slow, so it is done once for each record. On the CPU, the cache shows later edits.
void BufferChecker::require_unedited(const Buffers& own, const std::string& action) {
  const bool is_fixed =
      is_complete(own) && !ops::is_differentiated(own.A) && !ops::is_differentiated(own.B);
  if (is_fixed && !are_constant(own)) return;
  const ops::OutsideAnyMode outside;
  const at::Tensor A = is_fixed ? std::get<0>(ops::unchanging_copies(own.A, own.B)) : at::Tensor();
  if (is_fixed && last_.copies.A.defined() && last_.copies.A.is_alias_of(A)) return;
  LAGSSM_CHECK(is_fixed && is_same_system(own, built(ops::to_numbers(timing_of(own))), false),
               action, " works from the layer's memory and dt, so it would ignore that ",
               slots[1].first, " or ", slots[2].first,
               " was edited or wants a gradient. Undo that, or call reset_parameters()");
  last_.copies.A = A;
}

}  // namespace lagssm::detail
