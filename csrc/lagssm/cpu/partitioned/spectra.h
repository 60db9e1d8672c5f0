#pragma once

#include "lagssm/cpu/simd/primitives.h"
#include "lagssm/cpu/support/buffer.h"

namespace lagssm::cpu {

/// The spectra of some blocks, stored a bin at a time, since each bin is convolved across blocks.
template <typename T>
class Spectra {
 public:
  Spectra() = default;
  Spectra(int64_t bins, int64_t slots)
      : bin_(2 * primitives<T>().by_lane.lanes),
        stride_(slots * bin_ + bin_ / 2),  // odd, so that a block's bins spread over the cache
        values_(slots > 0 ? bins * stride_ : 0) {}

  Rows<T> at(int64_t slot) const { return {values_ + slot * bin_, stride_}; }
  Rows<const T> read(int64_t slot) const { return {values_ + slot * bin_, stride_}; }
  void clear() { values_.clear(); }

 private:
  int64_t bin_ = 0;
  int64_t stride_ = 0;
  Buffer<T> values_;
};

/// Transforms blocks of one size.
template <typename T>
class BlockTransform {
 public:
  explicit BlockTransform(int64_t size);

  int64_t size() const { return fourier_.size; }

  void transform(Rows<const T> samples, Rows<T> bins, Lookahead& ahead, T* copy = nullptr) const {
    simd_.transform(fourier_, samples, copy, bins, ahead);
  }

  void restore(Rows<const T> bins, T* samples, bool accumulate, Lookahead& ahead) const {
    simd_.restore(fourier_, bins, samples, accumulate, ahead);
  }

  /// S[p] = (S[p] - i S[p - 1]) / size for the first `count` slots. The real part of its inverse
  /// then has what the product in one slot spills into the next.
  void join_neighbours(const Spectra<T>& spectra, int64_t count) const;

 private:
  const LanePrimitives<T>& simd_;
  Buffer<T> scratch_;
  Fourier<T> fourier_;
};

}  // namespace lagssm::cpu
