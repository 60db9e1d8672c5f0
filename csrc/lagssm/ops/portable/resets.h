// What resets change in the portable form. They select and never multiply, so no NaN crosses one.
#pragma once

#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>
#include <ATen/core/Tensor.h>

#include <bit>

#include "lagssm/ops/portable/shapes.h"

namespace lagssm::ops {

/// Signals are (slots, batch * chunks, chunk).
class PortableResets {
 public:
  /// `resets` is (batch, chunks, chunk), with 1 for a reset, and 0 past each row's end.
  explicit PortableResets(const at::Tensor& resets)
      : counts_(resets.sum(2)), piece_(merged(resets.cumsum(2), 0).unsqueeze(0)) {}

  /// (batch, chunks): how many each chunk has.
  const at::Tensor& counts() const { return counts_; }

  /// A signal with zeros where the state that enters a chunk no longer reaches,
  at::Tensor before_the_first(const at::Tensor& signal) const {
    return at::where(piece_ == 0, signal, 0);
  }

  /// or where a sample does not reach the state that leaves it.
  at::Tensor from_the_last(const at::Tensor& signal) const {
    return at::where(piece_ == piece_.slice(2, -1), signal, 0);
  }

  /// U T, in which no output depends on a later input, or on one before a reset.
  // In blocks of 2, 4, 8, ... samples, the first half gives to the second. Only the piece that
  // spans the middle does, so one mask on each side is enough.
  at::Tensor product(const at::Tensor& U, const at::Tensor& T) const {
    const int64_t chunk = T.size(1);
    at::Tensor Y = U * T.narrow(1, 0, 1).narrow(2, 0, 1);
    const at::Tensor spans = spanning(chunk);
    for (int64_t half = 1, level = 0; half < chunk; half *= 2, ++level) {
      const at::Tensor mask = spans.select(2, level);
      const c10::SymInt blocks = U.sym_size(1) * (chunk / half / 2);
      const at::Tensor sources =
          reshaped(at::where(mask, U, 0), {U.sym_size(0), blocks, 2 * half}).slice(2, 0, half);
      const at::Tensor taps = T.slice(1, 0, half).slice(2, half, 2 * half);
      const at::Tensor given = half == 1 ? sources * taps : sources.bmm(taps);
      Y = Y + at::where(mask, reshaped(at::constant_pad_nd(given, {half, 0}), U.sym_sizes()), 0);
    }
    return Y;
  }

 private:
  // (1, batch * chunks, levels, chunk): whether a sample is in the piece that ends the first half
  // of its block. All levels go at once, since each call adds to an export's time.
  at::Tensor spanning(int64_t chunk) const {
    const int levels = std::countr_zero(static_cast<uint64_t>(chunk));
    const at::Tensor half = powers_of_two(levels, piece_.options()).unsqueeze(1);
    const at::Tensor sample = at::arange(chunk, piece_.options());
    const at::Tensor middle = sample - sample.remainder(2 * half) + (half - 1);
    return piece_.unsqueeze(2) == reshaped(piece_.index_select(2, middle.flatten()),
                                           {1, piece_.sym_size(1), levels, chunk});
  }

  at::Tensor counts_;
  at::Tensor piece_;  // (1, batch * chunks, chunk): the resets in its chunk, up to each sample
};

}  // namespace lagssm::ops
