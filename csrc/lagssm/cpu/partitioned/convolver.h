#pragma once

#include "lagssm/cpu/partitioned/block_range.h"
#include "lagssm/cpu/partitioned/spectra.h"
#include "lagssm/cpu/partitioned/taps.h"

namespace lagssm::cpu {

/// From the spectra of the first level's blocks to y, for the channels that share a vector.
template <typename T>
class Convolver {
 public:
  Convolver(const Problem& problem, const Partition& partition, const TapRows<T>& taps,
            const Signal<T>& y)
      : y_(problem, y), sums_(partition.block * simd_.lanes) {
    for (int64_t size = partition.block, above = 0; size > 0;
         above = size, size = inner_block(size)) {
      const int64_t lags = above == 0 ? partition.lags : above / size - 1;
      const int64_t slots = lags > 0 ? lags + 1 : 0;
      levels_.push_back(
          {BlockTransform<T>(size), lags, {size, slots}, {size, above == 0 ? 0 : slots}});
      if (lags == 0) break;
      transform_taps(taps, levels_.back());
    }
    pair_up_taps(taps);
  }

  /// What earlier blocks give to each of the range's. Then it drops the old spectra of `inputs`.
  void link_blocks(const BlockRange& range, const Spectra<T>& inputs, const Spectra<T>& outputs) {
    const int64_t first = range.history > 0 ? 0 : 1;  // the first block that has any before it
    const int64_t total = range.history + range.blocks;
    next_outputs_ =
        has_inner_levels() ? idle_lookahead() : y_.lookahead(range.sequences, range.time);
    if (levels_[0].lags == 0) return;
    simd_.convolve_bins({.bins = levels_[0].fourier.size(),
                         .lags = levels_[0].lags,
                         .begin = range.history + first - 1,
                         .end = total - 1,
                         .signal = inputs.at(0),
                         .taps = levels_[0].taps.read(1),
                         .out = outputs.at(first),
                         .kept = range.kept,
                         .dropped = total - range.kept},
                        next_outputs_);
  }

  /// Adds what the block gives itself, and writes y. `ahead` is fetched meanwhile.
  void finish_block(const BlockRange& range, int64_t block, const T* samples,
                    const Spectra<T>& outputs, Lookahead& ahead) {
    const BlockTransform<T>& fourier = levels_[0].fourier;
    const int64_t time = range.time + block * fourier.size();
    const int64_t length = range.length_of(block, fourier.size());
    if (has_inner_levels()) next_outputs_ = y_.lookahead(range.sequences, time);
    if (time > 0) fourier.restore(outputs.read(block), sums_.data(), false, next_outputs_);
    const Rows<T> y = y_.in_place(range.sequences, time, length);
    convolve_within(1, length, samples, sums_.data(), time > 0,
                    y.data != nullptr ? y : Rows<T>{sums_.data(), simd_.lanes}, ahead);
    if (y.data == nullptr) y_.store(range.sequences, time, length, sums_.data());
  }

  bool has_inner_levels() const { return levels_.size() > 1; }

 private:
  struct Level {
    BlockTransform<T> fourier;
    int64_t lags;
    Spectra<T> taps;    ///< H[p] in slot p
    Spectra<T> inputs;  ///< except at the first level
  };

  void pair_up_taps(const TapRows<T>& taps) {
    const int64_t lanes = simd_.lanes;
    const int64_t pairs = levels_.back().fourier.size() / 2;
    near_taps_ = Buffer<T>(3 * pairs * lanes);
    taps.to_lanes(0, 2 * pairs, sums_.data());
    for (const int64_t parity : {0, 1})
      simd_.copy(pairs, {sums_ + parity * lanes, 2 * lanes},
                 {near_taps_ + parity * lanes, 3 * lanes}, idle_lookahead());
    for (T* own = near_taps_.data(); own != near_taps_ + near_taps_.size(); own += 3 * lanes) {
#pragma omp simd
      for (int64_t lane = 0; lane < lanes; ++lane)
        own[2 * lanes + lane] = own[lane] + own[lanes + lane];
    }
  }

  void transform_taps(const TapRows<T>& taps, Level& level) {
    const int64_t size = level.fourier.size();
    Lookahead idle = idle_lookahead();
    for (int64_t p = 0; p <= level.lags; ++p) {
      taps.to_lanes(p * size, size, sums_.data());
      // Lag 0 never leaves its block, and D would only add its rounding error here.
      if (p == 0) std::fill_n(sums_.data(), simd_.lanes, T(0));
      level.fourier.transform({sums_.data(), simd_.lanes}, level.taps.at(p), idle);
    }
    level.fourier.join_neighbours(level.taps, level.lags + 1);
  }

  // out = what one block of the level above gives itself, plus `sums` if it has any.
  void convolve_within(size_t depth, int64_t length, const T* signal, T* sums, bool has_sums,
                       Rows<T> out, Lookahead& ahead) {
    if (depth == levels_.size())
      return simd_.convolve_samples(
          {length, signal, near_taps_.data(), has_sums ? sums : nullptr, out}, ahead);
    const Level& level = levels_[depth];
    const int64_t size = level.fourier.size();
    const int64_t blocks = ceil_div(length, size);
    const int64_t step = size * simd_.lanes;
    Lookahead idle = idle_lookahead();  // the last level has enough loops to fetch all there is
    const bool is_last = depth + 1 == levels_.size();
    for (int64_t block = 0; block + 1 < blocks; ++block)
      level.fourier.transform({signal + block * step, simd_.lanes}, level.inputs.at(block),
                              is_last ? ahead : idle);
    simd_.convolve_bins({size, level.lags, 0, blocks - 1, level.inputs.at(0), level.taps.read(1),
                         level.inputs.at(1)},
                        idle);
    for (int64_t block = 0; block < blocks; ++block) {
      T* const own = sums + block * step;
      if (block > 0)
        level.fourier.restore(level.inputs.read(block), own, has_sums,
                              is_last ? next_outputs_ : idle);
      convolve_within(depth + 1, std::min(size, length - block * size), signal + block * step, own,
                      has_sums || block > 0, {out.data + block * size * out.stride, out.stride},
                      ahead);
    }
  }

  const LanePrimitives<T>& simd_ = primitives<T>().by_lane;
  LaneView<T> y_;
  std::vector<Level> levels_;
  Buffer<T> near_taps_;
  Buffer<T> sums_;
  Lookahead next_outputs_ = idle_lookahead();
};

}  // namespace lagssm::cpu
