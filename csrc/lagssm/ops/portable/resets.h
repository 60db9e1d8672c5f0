// What resets change in the portable form. They select and never multiply, so no NaN crosses one.
#pragma once

#include <ATen/core/Tensor.h>

namespace lagssm::ops {

/// Signals are (slots, batch * chunks, chunk).
class PortableResets {
 public:
  /// `resets` is (batch, chunks, chunk), with 1 for a reset, and 0 past each row's end.
  explicit PortableResets(const at::Tensor& resets);

  /// (batch, chunks): how many each chunk has.
  const at::Tensor& counts() const { return counts_; }

  /// A signal with zeros where the state that enters a chunk no longer reaches,
  at::Tensor before_the_first(const at::Tensor& signal) const;

  /// or where a sample does not reach the state that leaves it.
  at::Tensor from_the_last(const at::Tensor& signal) const;

  /// U T, in which no output depends on a later input, or on one before a reset.
  at::Tensor product(const at::Tensor& U, const at::Tensor& T) const;

 private:
  at::Tensor counts_;
  at::Tensor piece_;  // (1, batch * chunks, chunk): the resets in its chunk, up to each sample
};

}  // namespace lagssm::ops
