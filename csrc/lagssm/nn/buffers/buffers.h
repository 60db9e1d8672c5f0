#pragma once

#include <ATen/ops/cat.h>

#include <array>
#include <vector>

#include "lagssm/ops/support/plain.h"

namespace lagssm::detail {

/// A layer's buffers. If it learns, A and B are the generator and the impulse. With learn_dt there
/// is no dt, and with learn_carrier `carrier` is the one that it started from. A time-varying layer
/// has the signature alone. One that a user made a parameter is undefined.
struct Buffers {
  at::Tensor signature{};
  at::Tensor A{};
  at::Tensor B{};
  at::Tensor dt{};
  at::Tensor carrier{};

  /// Whether their values can be read and replaced: nothing traces them, or learns A or B.
  bool are_constant() const {
    const auto is_readable = [](const at::Tensor& own) {
      return !own.defined() || ops::is_plain(own);
    };
    return is_readable(signature) && is_readable(A) && is_readable(B) && is_readable(dt) &&
           is_readable(carrier) && !ops::is_differentiated(A) && !ops::is_differentiated(B);
  }
};

inline constexpr std::array kBuffers{&Buffers::signature, &Buffers::A, &Buffers::B, &Buffers::dt,
                                     &Buffers::carrier};

/// The buffers that A and B are made for. Their numbers, in this order, are a layer's *timing*.
inline constexpr std::array kTiming{&Buffers::dt, &Buffers::carrier};

/// Which buffers a layer has.
struct LayerForm {
  bool learns_dt = false;
  bool has_carrier = false;
  bool learns_carrier = false;

  bool learns() const { return learns_dt || learns_carrier; }
};

/// What a layer knows of its buffers' past. Copies and pickles keep it.
struct History {
  std::vector<double> timing;  ///< what A and B were last made for
  bool was_filled = false;     ///< whether the buffers have ever been sound
};

/// Whether `now`, which may be a stand-in with no storage, has the memory of the plain `held`.
inline bool is_same_data(const at::Tensor& now, const at::Tensor& held) {
  if (!now.defined() || !held.defined()) return now.defined() == held.defined();
  return now.unsafeGetTensorImpl()->unsafe_storage().unsafeGetStorageImpl() ==
             held.storage().unsafeGetStorageImpl() &&
         now.dtype() == held.dtype() && now.sym_storage_offset() == held.storage_offset();
}

inline std::vector<double> to_numbers(const at::Tensor& values) {
  const at::Tensor listed = values.detach().cpu().to(at::kDouble).contiguous();
  const auto* const first = static_cast<const double*>(listed.const_data_ptr());
  return {first, first + listed.numel()};
}

/// The timing as one tensor, which is undefined if there is none.
inline at::Tensor joined_timing(const Buffers& buffers) {
  if (buffers.dt.defined() && buffers.carrier.defined())
    return at::cat({buffers.dt, buffers.carrier});
  return buffers.dt.defined() ? buffers.dt : buffers.carrier;
}

inline std::vector<double> timing_of(const Buffers& buffers) {
  const at::Tensor timing = joined_timing(buffers);
  return timing.defined() ? to_numbers(timing) : std::vector<double>();
}

}  // namespace lagssm::detail
