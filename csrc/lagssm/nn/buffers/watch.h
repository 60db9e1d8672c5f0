// Notices when a layer's buffers are replaced, or its dt is edited. It is all that a usual call
// spends on its buffers. (Edits of A and B need no notice: the kernels read them in every call.)
//
// On the CPU it compares dt's values. Reading those from a GPU would wait for it, so there the host
// goes by version counters, and the device asserts that no edit has slipped past them.
#pragma once

#include <atomic>

#include "lagssm/nn/buffers/buffers.h"

namespace lagssm::detail {

class Watch {
 public:
  /// The buffers must be constant, or all undefined.
  explicit Watch(const Buffers& buffers);

  /// Aliases of those buffers. They also keep any other tensor from taking their addresses.
  const Buffers& held() const { return held_; }

  bool sees_no_change(const Buffers& buffers) const;

  /// On a device, makes it fail if dt has changed while A has not, or if `at_all`, in any case.
  void assert_no_change(const Buffers& buffers, bool at_all) const;

  /// On a device, dt as it was when all the buffers were last rewritten together. Otherwise empty.
  std::vector<double> rewritten_dt() const;

 private:
  Buffers held_;
  bool dt_is_differentiated_;
  std::vector<double> dt_;

  // For buffers on a device.
  std::array<int64_t, 3> edits_{};
  at::Tensor seen_dt_;
  at::Tensor seen_corners_;  // A[:, 0, 0], which changes with dt
  mutable std::atomic<int64_t> rewrites_ = 0;
  mutable std::atomic<bool> was_rewritten_ = false;
};

}  // namespace lagssm::detail
