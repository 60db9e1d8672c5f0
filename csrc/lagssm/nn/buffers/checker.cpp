#include "lagssm/nn/buffers/checker.h"

#include "lagssm/ops/cache/cache.h"
#include "lagssm/ops/support/plain.h"
#include "lagssm/ops/support/views.h"
#include "lagssm/stored/signatures.h"

namespace lagssm::detail {
namespace {

bool is_timing(BufferChecker::Member member) {
  return member == &Buffers::dt || member == &Buffers::carrier;
}

int64_t version_of(const at::Tensor& tensor) {
  return tensor.defined() && !tensor.is_inference() ? tensor._version() : 0;
}

bool is_alias(const at::Tensor& now, const at::Tensor& seen) {
  if (!now.defined() || !seen.defined()) return now.defined() == seen.defined();
  return ops::is_plain(now) && now.const_data_ptr() == seen.const_data_ptr() &&
         now.dtype() == seen.dtype() && now.sizes() == seen.sizes() &&
         now.strides() == seen.strides();
}

// On the CPU, values are as cheap to compare as versions, and also show edits through `.data`.
bool differs(const at::Tensor& now, const at::Tensor& copy) {
  return copy.defined() &&
         memcmp(now.contiguous().const_data_ptr(), copy.data_ptr(), copy.nbytes()) != 0;
}

}  // namespace

BufferChecker::BufferChecker(std::variant<std::string, Memory> memory, LayerForm form,
                             std::vector<double> timing)
    : form(std::move(form)), timing(std::move(timing)), memory_(std::move(memory)) {
  const auto& [hold, learns_dt, has_carrier, learns_carrier, key] = this->form;
  const Memory* const own = std::get_if<Memory>(&memory_);
  signature = text(stored::kSignatureStart, own != nullptr
                                                ? text(own->describe(), ", hold=", hold_name(hold))
                                                : std::get<0>(memory_));
  if (own == nullptr) return;
  slots.emplace_back(learns_dt || learns_carrier ? "generator" : "A", &Buffers::A);
  slots.emplace_back(learns_dt || learns_carrier ? "impulse" : "B", &Buffers::B);
  if (!learns_dt) slots.emplace_back("dt", &Buffers::dt);
  if (has_carrier)
    slots.emplace_back(learns_carrier ? "initial_carrier" : "carrier", &Buffers::carrier);
}

BufferChecker::~BufferChecker() {
  const at::Tensor A = std::exchange(last_, {}).seen.A;
  ops::release_cached(A);
}

void BufferChecker::record(const Buffers& seen, const Buffers& replacements) {
  last_ = {.replacements = replacements};
  for (size_t i = 0; const auto& [name, member] : slots) {
    const at::Tensor& own = seen.*member;
    last_.versions[i++] = version_of(own);
    if (own.defined()) last_.seen.*member = own.variable_data();
    if (own.defined() && own.is_cpu() && is_timing(member)) last_.copies.*member = own.clone();
  }
  ops::release_cached({});  // the tables of an A that has just been let go
}

void BufferChecker::accept(const Buffers& buffers) {
  if (!are_constant(buffers)) return;
  const ops::OutsideAnyMode outside;
  if (is_complete(buffers))
    std::tie(timing, was_filled) = std::pair(ops::to_numbers(timing_of(buffers)), true);
  record(buffers.signature.is_cpu() || !buffers.signature.is_inference() ? buffers : Buffers());
}

Buffers BufferChecker::checked(const Buffers& given, bool reads_values) {
  // A broadcast writes to every buffer, and nobody edits the signature by hand. So an edit is a
  // write that the signature did not get too.
  const int64_t broadcasts = version_of(given.signature) - last_.versions[0];
  bool are_same = true;
  std::array<bool, 2> is_edited{};  // the other buffers, and the timing
  Buffers current = given;
  for (size_t i = 0; const auto& [name, member] : slots) {
    const at::Tensor& own = given.*member;
    const bool is_same = is_alias(own, last_.seen.*member);
    const bool is_written = version_of(own) - last_.versions[i++] != broadcasts && own.defined();
    are_same = are_same && is_same;
    is_edited[is_timing(member)] |=
        !is_same || is_written || (is_timing(member) && differs(own, last_.copies.*member));
    if ((last_.replacements.*member).defined()) current.*member = last_.replacements.*member;
    const bool is_learned = ops::is_differentiated(own) ||
                            (own.defined() && !ops::is_plain(own) && ops::is_plain(given.A));
    LAGSSM_CHECK(!is_learned || !is_timing(member) || form.learns(), name,
                 " is differentiated or batched, but the fixed A ",
                 "and B would not follow it. Construct the layer with learn_", name, "=True");
  }
  if (!reads_values && !is_edited[0] && !is_edited[1] &&
      (broadcasts == 0 || !last_.may_be_loaded_into)) {
    are_broadcast = are_broadcast || broadcasts != 0;
    return current;
  }
  if (given.signature.is_meta()) last_ = {};  // lets go of the device's memory
  if (!are_constant(given)) {
    for (const at::Tensor& own : {given.A, given.B}) {
      LAGSSM_CHECK(!own.defined() || own.element_size() >= (ops::is_differentiated(own) ? 4 : 8),
                   "A or B was rounded to ", own.scalar_type(),
                   ", and cannot be rebuilt while it is transformed. Call state_dict() beforehand");
    }
    return given;
  }

  const ops::OutsideAnyMode outside;
  // On a device, an A that fits no known dt may have been broadcast with another, unread.
  current = corrected(given, nullptr, !given.signature.is_cpu() && is_edited[1] && !is_edited[0]);
  const bool is_in_place = are_same && !last_.replacements.A.defined();
  Buffers replacements;
  bool is_replaced = false;
  for (const auto& [name, member] : slots) {
    const at::Tensor& own = given.*member;
    at::Tensor& right = current.*member;
    if (own.defined() && own.is_inference() && !own.is_cpu())
      right = right.clone();  // for a version counter
    if (right.is_same(own)) continue;
    // In place, where a captured graph reads it. But a dt that was swapped in may be swapped out.
    if (is_in_place && !own.is_inference() && own.sizes() == right.sizes() &&
        own.dtype() == right.dtype())
      right = own.copy_(right);
    else
      std::tie(replacements.*member, is_replaced) = std::pair(right, true);
  }
  is_replaced ? record(given, replacements) : accept(given);
  last_.may_be_loaded_into = reads_values;
  return current;
}

}  // namespace lagssm::detail
