#pragma once

#include <array>
#include <vector>

#include "lagssm/ops/support/plain.h"

namespace lagssm::detail {

/// A layer's buffers. With learn_dt, A and B are the generator and the impulse, and there is no dt.
/// A time-varying layer has the signature alone. One that a user made a parameter is undefined.
struct Buffers {
  at::Tensor signature{};
  at::Tensor A{};
  at::Tensor B{};
  at::Tensor dt{};

  /// Whether their values can be read and replaced: nothing traces them, or learns A or B.
  bool are_constant() const {
    const auto is_readable = [](const at::Tensor& own) {
      return !own.defined() || ops::is_plain(own);
    };
    return is_readable(signature) && is_readable(A) && is_readable(B) && is_readable(dt) &&
           !ops::is_differentiated(A) && !ops::is_differentiated(B);
  }
};

inline constexpr std::array kBuffers{&Buffers::signature, &Buffers::A, &Buffers::B, &Buffers::dt};

/// What a layer knows of its buffers' past. Copies and pickles keep it.
struct History {
  std::vector<double> dt;   ///< what A and B were last made for; empty with learn_dt
  bool was_filled = false;  ///< whether the buffers have ever been sound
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

}  // namespace lagssm::detail
