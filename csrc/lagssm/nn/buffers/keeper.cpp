#include "lagssm/nn/buffers/keeper.h"

#include <ATen/ops/_assert_async.h>

#include "lagssm/lock.h"
#include "lagssm/nn/buffers/watch.h"
#include "lagssm/ops/cache/cache.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/support/devices.h"

namespace lagssm::detail {
namespace {

void warn(const std::string& message) { TORCH_WARN("lagssm: ", message); }

void warn_of_fixed_timing(const Buffers& given) {
  if (given.A.defined() && given.A.dim() == 2)
    return;  // each call makes A and B from the generator
  for (const auto& [name, own] : {std::pair{"dt", given.dt}, std::pair{"carrier", given.carrier}}) {
    if (!ops::is_differentiated(own) &&
        !(own.defined() && !ops::is_plain(own) && ops::is_plain(given.A)))
      continue;
    warn(text(name,
              " is differentiated or batched, but A and B are fixed, so it gets no gradient "
              "through them. To learn it, construct the layer with learn_",
              name, "=True"));
  }
}

Buffers overlaid(Buffers buffers, const Buffers& replacements) {
  for (const auto each : kBuffers) {
    if ((replacements.*each).defined()) buffers.*each = replacements.*each;
  }
  return buffers;
}

bool has_any(const Buffers& buffers) {
  return std::ranges::any_of(kBuffers, [&](auto each) { return (buffers.*each).defined(); });
}

}  // namespace

// What was found when the buffers were last examined.
struct BufferKeeper::Record {
  Record(History history, const Buffers& seen, Buffers replacements = {}, std::string fault = "")
      : history(std::move(history)),
        watch(seen),
        replacements(std::move(replacements)),
        fault(std::move(fault)) {}

  const History history;
  const Watch watch;
  const Buffers replacements;  ///< for those that need it, until the layer takes them
  const std::string fault;     ///< why there are no sound buffers, if so
  Buffers unedited{};  ///< copies, once A and B have proved the memory's own; under the Lock
};

BufferKeeper::BufferKeeper(const Memory& memory, Hold hold, LayerForm form, History history)
    : BufferRules(memory, hold, form),
      record_(std::make_shared<Record>(std::move(history), Buffers())) {}

BufferKeeper::BufferKeeper(const std::string& memory)
    : BufferRules(memory), record_(std::make_shared<Record>(History(), Buffers())) {}

BufferKeeper::~BufferKeeper() {
  const at::Tensor A = record_->watch.held().A;
  record_.reset();
  ops::release_cached(A);
}

std::shared_ptr<BufferKeeper::Record> BufferKeeper::record() const {
  const Lock lock;
  return record_;
}

void BufferKeeper::store(std::shared_ptr<Record> record) {
  is_in_doubt_ = !record->fault.empty();
  {
    const Lock lock;
    record_.swap(record);
  }
  record.reset();
  ops::release_cached({});  // the tables of an A that has just been let go
}

History BufferKeeper::history() const {
  const std::shared_ptr<Record> last = record();
  History history = last->history;
  std::vector<double> timing = last->watch.rewritten_timing();
  if (!timing.empty() && !has_any(last->replacements)) history.timing = std::move(timing);
  return history;
}

bool BufferKeeper::applies(const Record& record, const Buffers& given) const {
  if (is_in_doubt_ || !record.watch.sees_no_change(given)) return false;
  record.watch.assert_no_change(given, /*at_all=*/has_any(record.replacements));
  return true;
}

bool BufferKeeper::is_settled(const Buffers& given) const {
  const std::shared_ptr<Record> last = record();
  return !has_any(last->replacements) && applies(*last, given);
}

Buffers BufferKeeper::current(const Buffers& given, bool lenient) {
  if (const auto last = record(); applies(*last, given)) return overlaid(given, last->replacements);
  if (given.are_constant()) return examined(given, lenient);
  if (given.signature.is_meta()) accept(given);
  if (lenient || given.signature.is_meta()) return given;
  // The stand-ins of a tracer or a transform, or matrices that learn. Nothing can replace those.
  for (const size_t i : {1, 2}) {
    const at::Tensor& matrix = given.*kBuffers[i];
    LAGSSM_CHECK(!matrix.defined() || matrix.element_size() > 2, slots()[i].name,
                 " was rounded to ", matrix.scalar_type(),
                 ", expected Double, and cannot be rebuilt while it is ",
                 "traced or transformed. Call the layer once beforehand");
  }
  warn_of_fixed_timing(given);
  return given;
}

Buffers BufferKeeper::examined(const Buffers& given, bool lenient) {
  const History before = history();
  std::string warning;
  Buffers sound;
  // With no A and B to tell by, a signature is ours if it is the tensor that was ours before.
  const auto last = record();
  Buffers judged = given;
  if (!is_complete(given) && last->fault.empty() &&
      is_same_data(given.signature, last->watch.held().signature)) {
    judged = with_own_signature(given);
  }
  try {
    sound = mended(judged, before, warning);
  } catch (const c10::Error& error) {
    store(std::make_shared<Record>(before, given, Buffers(), error.what_without_backtrace()));
    if (lenient) return given;
    throw;
  }
  if (lenient && !warning.empty()) return given;
  if (!warning.empty()) warn(warning);
  warn_of_fixed_timing(given);

  const ops::OutsideAnyMode outside;
  Buffers replacements;
  for (const auto each : kBuffers) {
    const at::Tensor& own = sound.*each;
    if (!own.is_same(given.*each)) replacements.*each = own;
    // An inference tensor has no version counter, which the Watch needs on a device.
    if (own.defined() && !own.is_cpu() && own.is_inference()) replacements.*each = own.clone();
  }
  if (has_any(replacements)) {
    store(std::make_shared<Record>(before, given, replacements));
  } else {
    accept(given);
  }
  return overlaid(given, replacements);
}

void BufferKeeper::accept(const Buffers& buffers) {
  History next = history();
  if (buffers.signature.is_meta()) return store(std::make_shared<Record>(next, Buffers()));
  if (!buffers.are_constant()) return;  // a tracer's stand-ins: the real ones will be back
  const ops::OutsideAnyMode outside;
  if (is_complete(buffers)) next.timing = timing_of(buffers);
  next.was_filled = next.was_filled || is_complete(buffers);
  store(std::make_shared<Record>(next, buffers));
  if (!buffers.signature.is_cpu() && buffers.A.defined() && buffers.A.is_inference()) doubt();
}

void BufferKeeper::require_unedited(const Buffers& buffers, const std::string& action) const {
  const bool learns = ops::is_differentiated(buffers.A) || ops::is_differentiated(buffers.B);
  if (!learns && !buffers.are_constant()) return;
  LAGSSM_CHECK(!learns && is_complete(buffers) && is_unedited(buffers), action,
               " works from the layer's memory and dt, so it would ignore that ", slots()[1].name,
               " or ", slots()[2].name,
               " was edited or wants a gradient. Undo that, or call reset_parameters()");
}

// Building A and B to compare with is slow, so a record does it once. Later calls compare with
// copies: on the CPU through the cache, and on a device by an assertion, which does not wait.
bool BufferKeeper::is_unedited(const Buffers& buffers) const {
  const ops::OutsideAnyMode outside;
  const std::shared_ptr<Record> last = record();
  Buffers known;
  {
    const Lock lock;
    known = last->unedited;
  }
  if (known.A.defined() && !buffers.A.is_cpu()) {
    at::Tensor is_same = buffers.A.dist(known.A).add_(buffers.B.dist(known.B)).le(1e-9);
    if (known.dt.defined()) is_same = is_same.logical_or(joined_timing(buffers).ne(known.dt).any());
    at::_assert_async(is_same, "lagssm: A or B was edited on the device, which steps would ignore");
    return true;
  }
  Buffers copies{.dt = buffers.dt.defined() ? joined_timing(buffers).clone() : buffers.dt};
  std::tie(copies.A, copies.B) = ops::unchanging_copies(buffers.A, buffers.B);
  if (known.A.defined() && known.A.is_alias_of(copies.A)) return true;
  if (!are_unedited(buffers)) return false;
  const Lock lock;
  std::swap(last->unedited, copies);
  return true;
}

void BufferKeeper::check_last_seen(const std::string& unedited_for) const {
  const std::shared_ptr<Record> last = record();
  TORCH_CHECK(last->fault.empty(), last->fault);
  if (!unedited_for.empty() && has_any(last->watch.held()))
    require_unedited(overlaid(last->watch.held(), last->replacements), unedited_for);
}

Buffers BufferKeeper::copies_of_current(const Buffers& given, const std::string& unedited_for) {
  Buffers buffers = current(given);
  if (!unedited_for.empty()) require_unedited(buffers, unedited_for);
  // The copies die with the call, so the originals must keep their tables in the cache.
  if (is_complete(buffers) && buffers.are_constant() && buffers.A.is_cpu() && buffers.B.is_cpu())
    ops::Cached({buffers.A, buffers.B});  // NOLINT(bugprone-unused-raii)
  for (const auto each : kBuffers) {
    at::Tensor& own = buffers.*each;
    const at::ScalarType type = each == &Buffers::signature ? at::kByte : at::kDouble;
    if (own.defined()) own = own.to(type, false, /*copy=*/true, at::MemoryFormat::Contiguous);
  }
  return buffers;
}

}  // namespace lagssm::detail
