// Notices when a layer's buffers are replaced, or its dt is edited. It is all that a usual call
// spends on its buffers. (Edits of A and B need no notice: the kernels read them in every call.)
//
// On the CPU it compares dt's values. Reading those from a GPU would wait for it, so there the host
// goes by version counters, and the device asserts that no edit has slipped past them.
#pragma once

#include <ATen/ops/_assert_async.h>

#include <atomic>

#include "lagssm/nn/buffers/buffers.h"

namespace lagssm::detail {

inline bool is_on_a_device(const Buffers& buffers) {
  return buffers.A.defined() && !buffers.A.is_cpu();
}

inline int64_t version_of(const at::Tensor& tensor) {
  return tensor.defined() && !tensor.is_inference() ? tensor._version() : 0;
}

// DistributedDataParallel rewrites every buffer before each forward pass, and nobody edits the
// signature by hand. So an edit is a write that the signature did not get too.
inline std::array<int64_t, 3> edits_of(const Buffers& buffers) {
  const auto edits = [&](const at::Tensor& tensor) {
    return tensor.defined() ? version_of(tensor) - version_of(buffers.signature) : 0;
  };
  return {edits(buffers.A), edits(buffers.B), edits(buffers.dt)};
}

inline at::Tensor corners_of(const at::Tensor& A) { return A.select(-1, 0).select(-1, 0); }

class Watch {
 public:
  /// The buffers must be constant, or all undefined.
  explicit Watch(const Buffers& buffers)
      : dt_is_differentiated_(ops::is_differentiated(buffers.dt)) {
    const ops::OutsideAnyMode outside;
    for (const auto each : kBuffers) {
      if ((buffers.*each).defined()) held_.*each = (buffers.*each).detach();
    }
    if (buffers.dt.defined() && buffers.dt.is_cpu()) dt_ = to_numbers(buffers.dt);
    if (!is_on_a_device(buffers)) return;
    edits_ = edits_of(buffers);
    rewrites_ = version_of(buffers.signature);
    if (!buffers.dt.defined() || buffers.dt.is_cpu()) return;
    seen_dt_ = buffers.dt.clone();
    seen_corners_ = corners_of(buffers.A).clone();
  }

  /// Aliases of those buffers. They also keep any other tensor from taking their addresses.
  const Buffers& held() const { return held_; }

  bool sees_no_change(const Buffers& buffers) const {
    const auto is_same = [&](auto each) { return is_same_data(buffers.*each, held_.*each); };
    const at::Tensor& dt = buffers.dt;
    if (!std::ranges::all_of(kBuffers, is_same) ||
        ops::is_differentiated(dt) != dt_is_differentiated_)
      return false;
    if (is_on_a_device(buffers) && edits_of(buffers) != edits_) return false;
    if (!dt.defined() || !dt.is_cpu()) return true;
    if (!dt.is_contiguous() || dt.scalar_type() != at::kDouble) return to_numbers(dt) == dt_;
    return std::ranges::equal(
        at::ArrayRef(static_cast<const double*>(dt.const_data_ptr()), dt.numel()), dt_);
  }

  /// On a device, makes it fail if dt has changed while A has not, or if `at_all`, in any case.
  void assert_no_change(const Buffers& buffers, bool at_all) const {
    if (!seen_dt_.defined()) return;
    const ops::OutsideAnyMode outside;
    // In float32, since weight averaging moves dt in its last digits.
    const at::Tensor is_same = buffers.dt.div(seen_dt_).to(at::kFloat).eq(1).all();
    at::_assert_async(
        at_all ? is_same : is_same.logical_or(corners_of(buffers.A).ne(seen_corners_).any()),
        "lagssm: dt was edited on the device in a way that the layer cannot see, so A and B are "
        "stale. Assign it, or edit layer.dt itself");
    if (const int64_t now = version_of(buffers.signature); rewrites_.exchange(now) != now) {
      seen_dt_.copy_(buffers.dt);
      seen_corners_.copy_(corners_of(buffers.A));
      was_rewritten_ = true;
    }
  }

  /// On a device, dt as it was when all the buffers were last rewritten together. Otherwise empty.
  std::vector<double> rewritten_dt() const {
    const ops::OutsideAnyMode outside;
    return was_rewritten_ ? to_numbers(seen_dt_) : std::vector<double>();
  }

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
