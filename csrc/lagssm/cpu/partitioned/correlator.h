// The gradient of the taps: sum over t of weights[t] u[t - j] for each lag j. That is the end of
// the convolution of u with the weights reversed. It need not be causal, so it has one level. It is
// summed over ranges and rows as spectra, and transformed back once.
#pragma once

#include "lagssm/cpu/partitioned/block_range.h"
#include "lagssm/cpu/partitioned/spectra.h"
#include "lagssm/cpu/partitioned/taps.h"

namespace lagssm::cpu {

template <typename T>
class Correlator {
 public:
  Correlator(const Problem& problem, const Partition& partition, const Signal<const T>& weights)
      : weights_(problem, weights),
        fourier_(partition.block),
        lags_(partition.lags),
        reversed_(fourier_.size(), partition.at_once),
        sums_(fourier_.size(), lags_ + 1),
        samples_(fourier_.size() * simd_.lanes) {
    sums_.clear();
  }

  /// Reads a block of the weights.
  void start_block(const BlockRange& range, int64_t block, Lookahead& ahead) {
    const int64_t size = fourier_.size();
    const Rows<const T> own =
        weights_.read(range.sequences, range.time + block * size, size, samples_.data());
    fourier_.transform({own.data + (size - 1) * own.stride, -own.stride},
                       reversed_.at(range.blocks - 1 - block), ahead);
  }

  /// Adds the range's products with the spectra of u. If `moves_on`, it then drops the old ones.
  void link_blocks(const BlockRange& range, const Spectra<T>& inputs, bool moves_on,
                   Lookahead& ahead) {
    const int64_t total = range.history + range.blocks;
    const int64_t count = std::min(total, lags_ + 1);
    simd_.convolve_bins({.bins = fourier_.size(),
                         .lags = range.blocks,
                         .begin = total - count,
                         .end = total,
                         .signal = inputs.at(0),
                         .taps = reversed_.read(0),
                         .out = sums_.at(lags_ + 1 - count),
                         .accumulate = true,
                         .kept = moves_on ? range.kept : 0,
                         .dropped = total - range.kept},
                        ahead);
  }

  TapRows<T> finish(int64_t channels, int64_t reach) {
    const int64_t size = fourier_.size();
    reversed_ = {};
    fourier_.join_neighbours(sums_, lags_ + 1);
    TapRows<T> gradient(channels, reach);
    Lookahead idle = idle_lookahead();
    for (int64_t p = 0; p * size < reach; ++p) {
      fourier_.restore(sums_.read(lags_ - p), samples_.data(), false, idle);
      gradient.from_lanes(p * size, size, {samples_ + (size - 1) * simd_.lanes, -simd_.lanes});
    }
    return gradient;
  }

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
