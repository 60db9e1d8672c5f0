// The loops that pool outputs into statistics. Each lane of a vector is a channel of its own, so
// every number below stands for one vector.
#pragma once

#include "lagssm/cpu/simd/lane_primitives.h"

namespace lagssm::cpu {

/// So many neighbouring readouts of a channel compete for the largest output.
inline constexpr int64_t kTeam = 8;

/// What is reported of each readout. docs/operators.md defines them.
inline constexpr int64_t kStatistics = 5;

/// The running counts and sums that each readout keeps, from which the statistics follow.
inline constexpr int64_t kTallies = 6;

/// Adds a run of samples to the tallies. A state of NaN adds nothing to its lane.
template <typename T>
struct Pooling {
  int64_t size;
  int64_t readouts;  ///< a multiple of kTeam
  int64_t samples;
  const T* states;  ///< (samples, size)
  const T* C;       ///< (readouts / kTeam, size, kTeam)
  const T* levels;  ///< (readouts)
  T least_win;      ///< a smaller output does not win, even if it is its team's largest
  T* tallies;       ///< (readouts, kTallies), and zeros at first
  T* scratch;       ///< (samples, kTeam + 1)
};

/// Turns tallies into statistics.
template <typename T>
struct Summary {
  int64_t readouts;
  int64_t channels;     ///< the lanes that exist
  const T* tallies;     ///< (readouts, kTallies)
  const T* per_sample;  ///< 1 over the number of samples pooled; NaN makes every statistic NaN
  Rows<T> out;          ///< (kStatistics, readouts)
};

template <typename T>
struct PoolPrimitives {
  void (*add_samples)(const Pooling<T>& pooling);
  void (*summarize)(const Summary<T>& summary);
};

}  // namespace lagssm::cpu
