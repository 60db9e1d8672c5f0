#pragma once

#include "lagssm/cpu/partitioned/bundle.h"
#include "lagssm/cpu/partitioned/taps.h"

namespace lagssm::cpu {

/// From the spectra of the first level's blocks to y, for the channels that share a vector.
template <typename T>
class Convolver {
 public:
  Convolver(const Problem& problem, const Partition& partition, const TapRows<T>& taps,
            const Signal<T>& y);

  /// What earlier blocks give to each of the span's. Then it drops the old spectra of `inputs`.
  void link_blocks(const Span& span, const Spectra<T>& inputs, const Spectra<T>& outputs);

  /// Adds what the block gives itself, and writes y. `ahead` is fetched meanwhile.
  void finish_block(const Span& span, int64_t block, const T* samples, const Spectra<T>& outputs,
                    Lookahead& ahead);

  bool has_inner_levels() const { return levels_.size() > 1; }

 private:
  struct Level {
    BlockTransform<T> fourier;
    int64_t lags;
    Spectra<T> taps;    ///< H[p] in slot p
    Spectra<T> inputs;  ///< except at the first level
  };

  void pair_up_taps(const TapRows<T>& taps);
  void transform_taps(const TapRows<T>& taps, Level& level);
  void convolve_within(size_t depth, int64_t length, const T* signal, T* sums, bool has_sums,
                       Rows<T> out, Lookahead& ahead);

  const LanePrimitives<T>& simd_ = primitives<T>().by_lane;
  LaneView<T> y_;
  std::vector<Level> levels_;
  Buffer<T> near_taps_;
  Buffer<T> sums_;
  Lookahead next_outputs_ = idle_lookahead();
};

}  // namespace lagssm::cpu
