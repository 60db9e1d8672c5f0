#include "lagssm/nn/buffers/keeper.h"

#include <ATen/ops/tensor.h>

#include "lagssm/nn/buffers/rounding.h"
#include "lagssm/nn/choices.h"
#include "lagssm/nn/tensors.h"
#include "lagssm/ops/cache/cache.h"
#include "lagssm/ops/support/errors.h"
#include "lagssm/ops/support/plain.h"
#include "lagssm/ops/support/views.h"

namespace lagssm::detail {
namespace {

constexpr const char* kFillThem = "Call reset_parameters() on the layer, or load all its weights";

// Tracers and transforms pass stand-ins, whose values cannot be read or kept.
bool has_plain_values(const at::Tensor& tensor) {
  return !tensor.defined() || (ops::is_plain(tensor) && !ops::is_differentiated(tensor));
}

bool have_plain_values(const Buffers& buffers) {
  return std::ranges::all_of(kBuffers, [&](auto each) { return has_plain_values(buffers.*each); });
}

bool is_same_data(const at::Tensor& now, const at::Tensor& held) {
  if (!now.defined() || !held.defined()) return now.defined() == held.defined();
  return now.unsafeGetTensorImpl()->unsafe_storage().unsafeGetStorageImpl() ==
             held.storage().unsafeGetStorageImpl() &&
         now.dtype() == held.dtype() && now.sym_storage_offset() == held.storage_offset();
}

// Stands in for the values on a device, where reading them would stall the stream.
int64_t edits_of(const at::Tensor& tensor) {
  return tensor.defined() && !tensor.is_inference() ? tensor._version() : 0;
}

bool is_float64_vector(const at::Tensor& dt) {
  return dt.scalar_type() == at::kDouble && dt.dim() == 1 && dt.is_contiguous();
}

bool are_timescales(const std::vector<double>& dt) {
  return std::ranges::all_of(dt, [](double step) { return step > 0 && std::isfinite(step); });
}

// Garbage must not reach the integrator, which could take very long over it.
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

struct BufferKeeper::Record {
  Knowledge knowledge;
  Buffers held{};  ///< aliases, so that no other tensor can take the buffers' addresses
  int64_t edits = 0;
};

struct BufferKeeper::Findings {
  std::vector<double> dt;  ///< with every digit, where rounding took some that we know
  bool is_signed = false;
  double rounding = 0;  ///< the coarseness of A and B, if they were rounded
  bool dt_moved = false;
  bool dt_is_lost = false;  ///< rounded to a half type, from values that we do not know
};

BufferKeeper::BufferKeeper(const Memory& memory, Hold hold, Knowledge knowledge)
    : BufferKeeper(text(memory.describe(), ", hold=", hold_name(hold))) {
  hold_ = hold;
  if (knowledge.dt.empty()) {
    names_ = {"signature", "generator", "impulse"};
    build_ = [memory](const std::vector<double>&) { return to_tensors(memory.generator()); };
  } else {
    names_ = {"signature", "A", "B", "dt"};
    build_ = [memory, hold](const std::vector<double>& dt) {
      return discretize(memory, hold, at::tensor(dt, at::kDouble));
    };
  }
  record_ = std::make_shared<Record>(Record{std::move(knowledge)});
}

BufferKeeper::BufferKeeper(const std::string& memory)
    : signature_(memory), names_{"signature"}, record_(std::make_shared<Record>()) {}

BufferKeeper::~BufferKeeper() { ops::release_cached(record_->held.A); }

std::shared_ptr<const BufferKeeper::Record> BufferKeeper::record() const {
  const std::scoped_lock lock(mutex_);
  return record_;
}

BufferKeeper::Knowledge BufferKeeper::knowledge() const { return record()->knowledge; }

bool BufferKeeper::is_complete(const Buffers& buffers) const {
  return build_ && std::all_of(kBuffers.begin(), kBuffers.begin() + std::ssize(names_),
                               [&](auto each) { return (buffers.*each).defined(); });
}

void BufferKeeper::set_dynamics(ops::Call& call, const Buffers& buffers,
                                const at::Tensor& log_dt) const {
  call.A = buffers.A;
  call.B = buffers.B;
  if (!log_dt.defined()) return;
  call.dynamics = ops::Dynamics::timescales;
  call.log_dt = log_dt;
  call.hold = hold_;
}

Buffers BufferKeeper::built(const std::vector<double>& dt) const {
  const ops::OutsideAnyMode outside;
  Buffers buffers{signature_.tensor()};
  if (build_) std::tie(buffers.A, buffers.B) = build_(dt);
  if (names_.size() == kBuffers.size()) buffers.dt = at::tensor(dt, at::kDouble);
  return buffers;
}

bool BufferKeeper::is_settled(const Buffers& buffers) const {
  const std::scoped_lock lock(mutex_);
  for (const auto each : kBuffers) {
    if (!is_same_data(buffers.*each, record_->held.*each)) return false;
  }
  if (!is_complete(buffers) || !buffers.dt.defined()) return true;
  if (!buffers.dt.is_cpu()) return edits_of(buffers.dt) == record_->edits;
  const std::vector<double>& known = record_->knowledge.dt;
  return buffers.dt.numel() == std::ssize(known) && buffers.dt.is_contiguous() &&
         std::equal(known.begin(), known.end(), ops::data_of<const double>(buffers.dt));
}

bool BufferKeeper::is_signed(const Buffers& buffers) const {
  const ops::OutsideAnyMode outside;
  return !has_plain_values(buffers.signature) || signature_.equals(buffers.signature);
}

void BufferKeeper::accept(const Buffers& buffers) {
  const bool is_plain = have_plain_values(buffers);
  if (!is_plain && !buffers.signature.is_meta()) return;  // the real ones will be back
  const ops::OutsideAnyMode outside;
  Record next{knowledge()};
  if (is_plain) {
    for (const auto each : kBuffers) {
      if ((buffers.*each).defined()) next.held.*each = (buffers.*each).detach();
    }
    if (is_complete(buffers) && buffers.dt.defined()) next.knowledge.dt = to_numbers(buffers.dt);
    next.knowledge.was_filled |= is_complete(buffers) || !build_;
    next.edits = edits_of(buffers.dt);
  }
  std::shared_ptr<const Record> swapped = std::make_shared<Record>(std::move(next));
  {
    const std::scoped_lock lock(mutex_);
    record_.swap(swapped);
  }
  swapped.reset();
  ops::release_cached({});  // those of an A that has just been let go
}

BufferKeeper::Findings BufferKeeper::examine(const Buffers& given) const {
  Findings found{.dt = {}, .is_signed = signature_.equals(given.signature)};
  // Loaders cast a rounded file back to float64, so the values are asked as well as the dtype.
  const double of_A = coarseness(given.A);
  const double of_B = coarseness(given.B);
  if (first_within(given, 4) != 0 || (of_A > 0 && of_B > 0))
    found.rounding = of_A > 0 ? of_A : of_B;
  if (!given.dt.defined()) return found;

  const double of_dt =
      std::min(coarseness(given.dt),
               found.rounding > 0 ? found.rounding : epsilon_of(given.dt.scalar_type()));
  const std::vector<double> known = knowledge().dt;
  found.dt = to_numbers(given.dt);
  found.dt_moved = !std::ranges::equal(
      found.dt, known, [&](double now, double before) { return matches(now, before, of_dt); });
  found.dt_is_lost = found.dt_moved && is_half(of_dt) && is_half(found.rounding);
  if (!found.dt_moved) found.dt = known;
  return found;
}

bool BufferKeeper::fits(const Buffers& given, const std::vector<double>& dt, bool rounded) const {
  if (!could_be_a_memory(given, dt)) return false;
  const auto [A, B] = matrices_for(dt);
  return matches(given.A, A, rounded ? coarseness(given.A) : 0) &&
         matches(given.B, B, rounded ? coarseness(given.B) : 0);
}

TensorPair BufferKeeper::matrices_for(const std::vector<double>& dt) const {
  std::unique_lock lock(mutex_);
  if (std::get<0>(last_built_.second).defined() && last_built_.first == dt)
    return last_built_.second;
  lock.unlock();
  TensorPair matrices = build_(dt);
  lock.lock();
  last_built_ = {dt, matrices};
  return matrices;
}

Buffers BufferKeeper::rebuilt(const Buffers& given, const std::vector<double>& dt) const {
  const auto [A, B] = matrices_for(dt);
  const auto placed = [&](const at::Tensor& values) {
    return values.to(given.A.device(), at::kDouble, false, /*copy=*/true);
  };
  // A sound dt stays the same tensor, since the user may hold it and edit it again.
  const bool keeps_dt =
      !given.dt.defined() || (is_float64_vector(given.dt) &&
                              given.dt.device() == given.A.device() && to_numbers(given.dt) == dt);
  return with_own_signature({given.signature, placed(A), placed(B),
                             keeps_dt ? given.dt : placed(at::tensor(dt, at::kDouble))});
}

Buffers BufferKeeper::with_own_signature(Buffers given) const {
  const at::Tensor& now = given.signature;
  if (now.defined() && (now.scalar_type() != at::kByte || !signature_.equals(now)))
    given.signature = signature_.tensor().to(now.device());
  return given;
}

std::string BufferKeeper::rounding_fault(const Buffers& given, const Findings& found) const {
  const size_t index = std::max<size_t>(first_within(given, 4), 1);
  const at::Tensor& matrix = given.*kBuffers[index];
  return text(names_[index], " was rounded to ",
              matrix.element_size() < 8 ? c10::toString(matrix.scalar_type()) : "half precision",
              ", expected Double, and cannot be rebuilt, because ",
              found.dt_is_lost
                  ? "dt was rounded too. Construct the layer with the dt that it was saved "
                    "with. Or load"
                  : "it is not this memory's. Keep matrices of your own in float64. Load",
              " the weights unrounded and then cast with .to(), which spares the buffers");
}

Buffers BufferKeeper::mended(const Buffers& given, std::string& warning) const {
  if (!have_plain_values(given)) {
    const size_t half = first_within(given, 2);
    LAGSSM_CHECK(half == 0 || given.A.is_meta(), names_[half], " was rounded to ",
                 (given.*kBuffers[half]).scalar_type(), ", expected Double, and cannot be rebuilt ",
                 "while it is traced or transformed. Call the layer once beforehand");
    return given;
  }
  const ops::OutsideAnyMode outside;
  const std::shared_ptr<const Record> before = record();
  const bool was_filled = before->knowledge.was_filled;
  const auto require_own = [&](bool is_own) {
    if (is_own) return;
    LAGSSM_CHECK(!Signature::is_readable(given.signature),
                 "signature: ", signature_.mismatch(given.signature));
    LAGSSM_CHECK(false, "the layer's buffers were never filled, or hold another memory. ",
                 kFillThem);
  };
  if (!is_complete(given)) {
    require_own(signature_.equals(given.signature) ||
                signature_.was_averaged_into(given.signature) ||
                (was_filled && is_same_data(given.signature, before->held.signature)));
    return with_own_signature(given);
  }

  const Findings found = examine(given);
  const bool is_rounded = found.rounding > 0;
  const bool in_doubt = !found.is_signed || is_rounded || !was_filled;
  require_own(signature_.is_as_long_as(given.signature));
  const bool is_fitting = in_doubt && !found.dt_is_lost && fits(given, found.dt, is_rounded);
  if (is_fitting && is_rounded) return rebuilt(given, found.dt);
  require_own(found.is_signed || is_fitting ||
              (was_filled && signature_.was_averaged_into(given.signature)));
  LAGSSM_CHECK(are_timescales(found.dt), "dt must be positive and finite, got ",
               at::ArrayRef(found.dt), was_filled ? "" : text(". ", kFillThem));
  LAGSSM_CHECK(!found.dt_is_lost && first_within(given, 2) == 0, rounding_fault(given, found));

  // A and B follow dt, unless they changed as well, or are the user's own.
  const at::Tensor& old_A = before->held.A;
  if (found.dt_moved && !is_fitting &&
      (!old_A.defined() || is_same_data(given.A, old_A) || given.A.cpu().equal(old_A.cpu())) &&
      fits(given, before->knowledge.dt, is_rounded)) {
    return rebuilt(given, found.dt);
  }
  if (first_within(given, 4) != 0) {
    warning = text("lagssm: ", rounding_fault(given, found));
  } else if (!was_filled && !is_fitting) {
    warning = text("lagssm: ", names_[1], " and ", names_[2], " are not this memory's. If you ",
                   "did not edit them, they were never filled. ", kFillThem);
  }
  Buffers result = with_own_signature(given);
  if (given.dt.defined() && !is_float64_vector(given.dt)) {
    result.dt = at::tensor(found.dt, at::kDouble).to(given.dt.device());
  }
  return result;
}

Buffers BufferKeeper::loadable(const Buffers& saved, const std::string& prefix) const {
  if (!have_plain_values(saved)) return saved;
  const ops::OutsideAnyMode outside;
  const auto require_own = [&](bool is_own) {
    LAGSSM_CHECK(is_own, prefix, "signature: ", signature_.mismatch(saved.signature));
  };
  Buffers whole = saved;
  if (!saved.signature.defined()) whole.signature = signature_.tensor();
  require_own(signature_.is_as_long_as(whole.signature));
  Findings found;
  if (is_complete(whole)) {
    found = examine(whole);
    const bool is_rounded = found.rounding > 0;
    const bool is_fitting =
        (!found.is_signed || is_rounded) && !found.dt_is_lost && fits(whole, found.dt, is_rounded);
    if (is_fitting && is_rounded) return rebuilt(saved, found.dt);
    require_own(found.is_signed || is_fitting ||
                (found.dt_is_lost && !Signature::is_readable(whole.signature)));
    LAGSSM_CHECK(are_timescales(found.dt), prefix, "dt must be positive and finite, got ",
                 at::ArrayRef(found.dt));
  } else {
    require_own(signature_.equals(whole.signature) ||
                signature_.was_averaged_into(whole.signature));
  }
  LAGSSM_CHECK(!found.dt_is_lost && first_within(saved, 4) == 0, prefix,
               rounding_fault(saved, found));
  LAGSSM_CHECK(!saved.dt.defined() || saved.dt.scalar_type() == at::kDouble, prefix,
               "dt was rounded to ", saved.dt.scalar_type(), ", expected Double");
  return with_own_signature(saved);
}

void BufferKeeper::require_unedited(const Buffers& buffers, const std::string& action) const {
  if (!have_plain_values(buffers) && !(buffers.A.defined() && buffers.A.requires_grad())) return;
  LAGSSM_CHECK(is_unedited(buffers), action,
               " works from the layer's memory and dt, so it would ignore that ", names_[1], " or ",
               names_[2], " was edited. Undo the edit, or call reset_parameters()");
}

bool BufferKeeper::is_unedited(const Buffers& buffers) const {
  if (!have_plain_values(buffers)) return false;
  const ops::OutsideAnyMode outside;
  const int64_t edits = edits_of(buffers.A) + edits_of(buffers.B);
  const std::shared_ptr<const Record> current = record();
  std::unique_lock lock(mutex_);
  const std::shared_ptr<const Record> last = last_unedited_;
  lock.unlock();
  const auto is_as_before = [&](const at::Tensor& now, const at::Tensor& before) {
    return now.is_cpu() ? now.equal(before) : is_same_data(now, before) && edits == last->edits;
  };
  const bool is_ours = is_complete(buffers) && !buffers.A.requires_grad();
  if (is_ours && last && last->knowledge.dt == current->knowledge.dt &&
      is_as_before(buffers.A, last->held.A) && is_as_before(buffers.B, last->held.B)) {
    return true;
  }
  if (!is_ours || !fits(buffers, current->knowledge.dt, false)) return false;
  const auto kept = [](const at::Tensor& now) { return now.is_cpu() ? now.clone() : now.detach(); };
  lock.lock();
  last_unedited_ = std::make_shared<Record>(
      Record{current->knowledge, {.A = kept(buffers.A), .B = kept(buffers.B)}, edits});
  return true;
}

std::vector<double> to_numbers(const at::Tensor& values) {
  const at::Tensor listed = values.detach().cpu().to(at::kDouble).contiguous();
  const auto* const first = ops::data_of<const double>(listed);
  return {first, first + listed.numel()};
}

}  // namespace lagssm::detail
