// Notices when a layer's buffers are replaced, or its dt or carrier is edited. It is all that a
// usual call spends on its buffers. (Edits of A and B need no notice: the kernels read them in
// every call.)
//
// On the CPU it compares their values. Reading those from a GPU would wait for it, so there the
// host goes by version counters, and the device asserts that no edit has slipped past them.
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
inline std::array<int64_t, 4> edits_of(const Buffers& buffers) {
  const auto edits = [&](const at::Tensor& tensor) {
    return tensor.defined() ? version_of(tensor) - version_of(buffers.signature) : 0;
  };
  return {edits(buffers.A), edits(buffers.B), edits(buffers.dt), edits(buffers.carrier)};
}

inline at::Tensor corners_of(const at::Tensor& A) { return A.select(-1, 0).select(-1, 0); }

inline bool has_differentiated_timing(const Buffers& buffers) {
  return ops::is_differentiated(buffers.dt) || ops::is_differentiated(buffers.carrier);
}

/// Whether a buffer that is on the CPU, if it is present, has these values.
inline bool has_values(const at::Tensor& buffer, const std::vector<double>& values) {
  if (!buffer.defined() || !buffer.is_cpu()) return true;
  if (!buffer.is_contiguous() || buffer.scalar_type() != at::kDouble)
    return to_numbers(buffer) == values;
  return std::ranges::equal(
      at::ArrayRef(static_cast<const double*>(buffer.const_data_ptr()), buffer.numel()), values);
}

class Watch {
 public:
  /// The buffers must be constant, or all undefined.
  explicit Watch(const Buffers& buffers) : is_differentiated_(has_differentiated_timing(buffers)) {
    const ops::OutsideAnyMode outside;
    for (const auto each : kBuffers) {
      if ((buffers.*each).defined()) held_.*each = (buffers.*each).detach();
    }
    for (size_t i = 0; i < kTiming.size(); ++i) {
      const at::Tensor& own = buffers.*kTiming[i];
      if (own.defined() && own.is_cpu()) values_[i] = to_numbers(own);
    }
    if (!is_on_a_device(buffers)) return;
    edits_ = edits_of(buffers);
    rewrites_ = version_of(buffers.signature);
    const bool has_steps = buffers.A.dim() > 2;  // a generator is the same for any timing
    if (!buffers.dt.defined() || buffers.dt.is_cpu() || !has_steps) return;
    seen_timing_ = joined_timing(buffers).clone();
    seen_corners_ = corners_of(buffers.A).clone();
  }

  /// Aliases of those buffers. They also keep any other tensor from taking their addresses.
  const Buffers& held() const { return held_; }

  bool sees_no_change(const Buffers& buffers) const {
    const auto is_same = [&](auto each) { return is_same_data(buffers.*each, held_.*each); };
    if (!std::ranges::all_of(kBuffers, is_same) ||
        has_differentiated_timing(buffers) != is_differentiated_)
      return false;
    if (is_on_a_device(buffers) && edits_of(buffers) != edits_) return false;
    return has_values(buffers.dt, values_[0]) && has_values(buffers.carrier, values_[1]);
  }

  /// On a device, makes it fail if the timing has changed while A has not, or if `at_all`, in any
  /// case.
  void assert_no_change(const Buffers& buffers, bool at_all) const {
    if (!seen_timing_.defined()) return;
    const ops::OutsideAnyMode outside;
    // In float32, since weight averaging moves dt in its last digits.
    const at::Tensor timing = joined_timing(buffers);
    at::Tensor ratio = timing.div(seen_timing_);
    if (buffers.carrier.defined()) ratio.masked_fill_(timing.eq(seen_timing_), 1);  // 0 / 0
    const at::Tensor is_same = ratio.to(at::kFloat).eq(1).all();
    at::_assert_async(
        at_all ? is_same : is_same.logical_or(corners_of(buffers.A).ne(seen_corners_).any()),
        "lagssm: dt was edited on the device in a way that the layer cannot see, so A and B are "
        "stale. Assign it, or edit layer.dt itself. The same holds for carrier");
    if (const int64_t now = version_of(buffers.signature); rewrites_.exchange(now) != now) {
      seen_timing_.copy_(timing);
      seen_corners_.copy_(corners_of(buffers.A));
      was_rewritten_ = true;
    }
  }

  /// On a device, the timing as it was when all the buffers were last rewritten together. Otherwise
  /// empty.
  std::vector<double> rewritten_timing() const {
    const ops::OutsideAnyMode outside;
    return was_rewritten_ ? to_numbers(seen_timing_) : std::vector<double>();
  }

 private:
  Buffers held_;
  bool is_differentiated_;
  std::array<std::vector<double>, kTiming.size()> values_;

  // For buffers on a device.
  std::array<int64_t, 4> edits_{};
  at::Tensor seen_timing_;
  at::Tensor seen_corners_;  // A[:, 0, 0], which changes with dt
  mutable std::atomic<int64_t> rewrites_ = 0;
  mutable std::atomic<bool> was_rewritten_ = false;
};

}  // namespace lagssm::detail
