// The gradient of the taps: sum over t of weights[t] u[t - j] for each lag j. That is the end of
// the convolution of u with the weights reversed. It need not be causal, so it has one level. It is
// summed over spans and rows as spectra, and transformed back once.
#pragma once

#include "lagssm/cpu/partitioned/bundle.h"
#include "lagssm/cpu/partitioned/taps.h"

namespace lagssm::cpu {

template <typename T>
class Correlator {
 public:
  Correlator(const Problem& problem, const Partition& partition, const Signal<const T>& weights);

  /// Reads a block of the weights.
  void start_block(const Span& span, int64_t block, Lookahead& ahead);

  /// Adds the span's products with the spectra of u. If `moves_on`, it then drops the old ones.
  void link_blocks(const Span& span, const Spectra<T>& inputs, bool moves_on, Lookahead& ahead);

  TapRows<T> finish(int64_t channels, int64_t reach);

  const LaneView<const T>& weights() const { return weights_; }

 private:
  const LanePrimitives<T>& simd_ = primitives<T>().by_lane;
  LaneView<const T> weights_;
  BlockTransform<T> fourier_;
  int64_t lags_;
  Spectra<T> reversed_;
  Spectra<T> sums_;  // slot lags - p is for blocks that are p apart
  Buffer<T> samples_;
};

}  // namespace lagssm::cpu
