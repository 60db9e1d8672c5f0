#include "lagssm/cpu/partitioned/partition.h"

#include <algorithm>
#include <array>
#include <bit>

#include "lagssm/cpu/simd/primitives.h"

namespace lagssm::cpu {
namespace {

constexpr int kLeastLevel = std::countr_zero<uint64_t>(kLeastBlock);
constexpr int kLastDirectLevel = 6;
constexpr int kLastLevel = 20;
constexpr int64_t kCacheBytes = 640 << 10;  // of spectra, in a second-level cache of 1 MB
constexpr double kMiss = 3;                 // for each vector from beyond it
constexpr double kPerLag = 4.8;             // four multiply-adds and their loads
constexpr double kPerBin = 12;
constexpr double kWaiting = 35;  // for signals, in a pass with too little arithmetic to hide them
constexpr int64_t kMostFusedBytes = 2560 << 10;

// The costs below are for one sample, fitted to timings of the loops with AVX-512.

double transforming(int level) {
  const double passes = real(ceil_div(level, 3));
  return 15.5 * passes + 2.5 * level - 14;
}

double directly(int64_t length) { return 0.55 * real(length) + 9; }

// The mean number of earlier blocks that reach one of `count`.
double mean_lags(int64_t count, int64_t lags) {
  return real(lags) * (1 - real(lags + 1) / real(2 * count));
}

// The best way to convolve within a block of each size.
class InnerLevels {
 public:
  InnerLevels() {
    for (int level = kLeastLevel; level <= kLastLevel; ++level) {
      costs_.at(level) = level <= kLastDirectLevel ? directly(int64_t{1} << level) : 1e9;
      for (int below = kLeastLevel; below < level; ++below) {
        const int64_t count = int64_t{1} << (level - below);
        const double cost = (2 * transforming(below) + kPerBin) * real(count - 1) / real(count) +
                            kPerLag * mean_lags(count, count - 1) + costs_.at(below);
        if (cost >= costs_.at(level)) continue;
        costs_.at(level) = cost;
        below_.at(level) = below;
      }
    }
  }

  double cost(int level) const { return costs_.at(level); }

  int below(int level) const { return below_.at(level); }

  static const InnerLevels& instance() {
    static const InnerLevels levels;
    return levels;
  }

 private:
  std::array<double, kLastLevel + 1> costs_{};
  std::array<int, kLastLevel + 1> below_{};
};

// The first level, with blocks of 2^level.
struct Cut {
  Cut(const Extent& extent, int level)
      : block(int64_t{1} << level),
        count(ceil_div(extent.length, block)),
        lags(std::min(ceil_div(extent.reach, block), count - 1)),
        in_cache(kCacheBytes / (2 * block * extent.vector_bytes)),
        at_once(count <= 16 ? count : std::clamp<int64_t>((in_cache - 2 * lags) / 3, 7, 14)) {}

  // Each range of blocks reads all the spectra that reach it, and moves those that it keeps.
  double across_blocks() const {
    const double reads = 4 * mean_lags(count, lags) / real(at_once);
    const double misses = 2 * (lags + at_once) > in_cache ? kMiss * (reads + 4) : 0;
    return kPerBin + kPerLag * mean_lags(count, lags) + (at_once < count ? 2 * reads : 0) + misses;
  }

  int64_t block;
  int64_t count;
  int64_t lags;
  int64_t in_cache;  // spectra
  int64_t at_once;
};

template <typename Price>
Partition cheapest(const Extent& extent, const Price& row_cost) {
  // Inner levels are priced as if in the cache, so the first must leave them a small part.
  const auto digits = [](int64_t count) {
    return static_cast<int>(std::bit_width<uint64_t>(count - 1));
  };
  const int last = std::min(
      {kLastLevel, digits(extent.reach), std::max(digits(extent.length) - 3, kLastDirectLevel)});
  Partition best;
  for (int level = kLeastLevel; level <= std::max(last, kLeastLevel); ++level) {
    const Cut cut(extent, level);
    const double setup =
        cut.lags > 0 ? real((cut.lags + 1) * cut.block) * (transforming(level) + 3 * kPerBin) : 0;
    const Partition next{cut.block, cut.lags, cut.at_once, row_cost(cut, level), setup};
    if (level == kLeastLevel || next.total(extent) < best.total(extent)) best = next;
  }
  return best;
}

// The cost of the taps' gradient, not counting the transform of u.
double correlating(const Cut& cut, int level) {
  return real(cut.count * cut.block) *
         (transforming(level) + kWaiting + kPerLag + cut.across_blocks());
}

}  // namespace

int64_t inner_block(int64_t block) {
  const int below = InnerLevels::instance().below(std::countr_zero<uint64_t>(block));
  return below > 0 ? int64_t{1} << below : 0;
}

Partition partition_for_outputs(const Extent& extent) {
  const Partition best = cheapest(extent, [&](const Cut& cut, int level) {
    return real((cut.count - 1) * cut.block) * (2 * transforming(level) + cut.across_blocks()) +
           real(round_up(extent.length, kLeastBlock)) * InnerLevels::instance().cost(level);
  });
  // Few short rows do not repay the taps' spectra.
  const int64_t length = round_up(extent.length, kLeastBlock);
  const Partition whole{static_cast<int64_t>(std::bit_ceil<uint64_t>(length)), 0, 1,
                        real(length) * directly(length), 0};
  return whole.total(extent) < best.total(extent) ? whole : best;
}

Partition partition_for_gradient(const Extent& extent) {
  return cheapest(extent, [](const Cut& cut, int level) {
    return real(cut.count * cut.block) * transforming(level) + correlating(cut, level);
  });
}

std::optional<Partition> partition_for_gradient(const Extent& extent, const Partition& outputs) {
  const int level = std::countr_zero<uint64_t>(outputs.block);
  const Cut cut(extent, level);
  const int64_t spectra = 3 * cut.lags + (cut.at_once < cut.count ? 3 : 1) * cut.at_once;
  if (2 * spectra * cut.block * extent.vector_bytes > kMostFusedBytes) return std::nullopt;
  Partition fused = outputs;
  fused.cost = correlating(cut, level);
  return fused;
}

}  // namespace lagssm::cpu
