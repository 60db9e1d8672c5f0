// From series to statistics of the outputs of many small memories, without writing those outputs.
#pragma once

#include "lagssm/cpu/support/arguments.h"

namespace lagssm::cpu {

/// All arrays are contiguous. The problem has a group for each channel, and few states.
template <typename T>
struct Pooled {
  int64_t features;
  int64_t readouts;
  const T* u;             ///< (batch, length, features)
  const T* mix;           ///< (features, channels): a channel's input is u . mix
  const T* C;             ///< (readouts, channels, size)
  const T* levels;        ///< (readouts, channels)
  const int64_t* starts;  ///< (batch, channels): the first sample that is pooled; may be null
  T least_win;
  T* statistics;  ///< (batch, kStatistics, readouts, channels)
};

template <typename T>
void pooled_forward(const Problem& problem, const StepMatrices& matrices, const Pooled<T>& args);

}  // namespace lagssm::cpu
