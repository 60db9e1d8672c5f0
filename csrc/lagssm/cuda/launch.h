// The CUDA kernels, each as a struct of its arguments. launch_few.h has those for few states.
#pragma once

#include <cstddef>

#include "lagssm/cuda/views.h"

namespace lagssm::cuda {

using Stream = void*;

/// Queues one kernel on `stream`, and throws if that fails.
template <typename Arguments>
void launch(Stream stream, const Arguments& arguments);

/// Notes in `changed` whether A and B differ from the tables' copies, and updates those.
template <typename T>
struct CompareTables {
  Tables<T> tables;
  int64_t groups;
  const double* A;
  const double* B;
  bool are_new;
};

/// From one level of the tables that changed, builds those up to another.
template <typename T>
struct BuildTables {
  Tables<T> tables;
  int64_t groups;
  int from_level;
  int to_level;
};

template <typename T>
struct BuildReadout {
  Problem problem;
  Tables<T> tables;
  const T* C;
  const T* D;
  T* rows;  ///< C A^j: (channels, kChunk + 1, width)
  T* taps;  ///< C A^j B, with D at lag 0: (channels, kChunk)
};

/// The way back from the gradients of rows and taps, which come in parts, to those of C and D.
template <typename T>
struct UnbuildReadout {
  Problem problem;
  Tables<T> tables;
  int64_t row_parts;
  int64_t tap_parts;
  T* rows;  ///< from row 1 on: (parts, channels, kChunk, width). The first part gets the totals.
  T* taps;  ///< (parts, channels, kChunk), likewise
  T* grad_C;
  T* grad_D;
};

/// What each chunk's samples add to the state: the sum of inputs[i] table[kChunk - 1 - i].
template <typename T>
struct Push {
  Chunking chunking;
  Samples inputs;
  RowTable<T> table;
  T* states;
};

/// outputs[j] = states . table[j] + the sum over i <= j of inputs[i] taps[j - i]. Either term may
/// be absent.
template <typename T>
struct Output {
  Chunking chunking;
  const T* states;
  RowTable<T> table;
  Samples inputs;
  const T* taps;
  Samples outputs;
};

/// The sum over items of weights[j] states[n].
template <typename T>
struct LearnRows {
  Chunking chunking;
  Samples weights;
  const T* states;
  int64_t parts;
  T* sums;  ///< (parts, channels, kChunk, width)
};

/// The sum over items and i of inputs[i] weights[i + lag].
template <typename T>
struct LearnTaps {
  static constexpr int kTiles =
      static_cast<int>(2 * sizeof(T));  // as many as cover a chunk's pairs

  Chunking chunking;
  Samples inputs;
  Samples weights;
  int64_t parts;
  T* sums;  ///< (parts * kTiles, channels, kChunk)
};

/// x' = A^(2^level) x + values[i] along each segment of each row, all segments at once. Reversed,
/// it runs from the last value to the first, with the transpose.
template <typename T>
struct Carry {
  Chunking chunking;  ///< whose chunks count the values
  Tables<T> tables;
  int level;
  unsigned segment;
  bool is_reversed;
  T* values;
  Vectors<const T> starts;  ///< of each segment

  /// If so, each value is replaced by the x before it, and `ends` is for rows, not for segments.
  bool writes;
  Vectors<T> ends;
};

/// From the start of a row's last chunk to the row's end, by a power of A for each binary digit.
template <typename T>
struct FinishRows {
  Chunking chunking;
  Tables<T> tables;
  bool is_reversed;
  T* starts;  ///< of every chunk. Reversed, their gradients, which get the result.
  Vectors<const T> grad_finals = {};
  const T* pushes = {};  ///< what the last chunk's samples add
  Vectors<T> finals = {};
  T* chain = {};  ///< what each power was applied to: (kChunkLevels + 1, batch, channels, width)
};

template <typename T>
struct AllStates {
  Chunking chunking;
  Tables<T> tables;
  Samples inputs;
  const T* starts;
  T* states;  ///< (batch, length, channels, N)
};

/// Without `totals`, `ends` gets what each chunk's own gradients give to its first state. With
/// them, it has the total gradient of the first state after each chunk.
template <typename T>
struct AllGradients {
  Chunking chunking;
  Tables<T> tables;
  const T* gradients;  ///< (batch, length, channels, N)
  T* ends;
  T* totals = {};  ///< like `gradients`
  Vectors<T> grad_initial = {};
};

/// (items, channels, size), with any strides.
template <typename T>
struct Factor {
  const T* data;
  int64_t item_stride;
  int64_t channel_stride;
  int64_t stride;
  int64_t size;
};

/// The sum of outer products, over items and over each timescale's channels.
template <typename T>
struct SumOuter {
  Problem problem;  ///< its channels and groups
  int64_t items;
  Factor<T> left;
  Factor<T> right;
  int64_t parts;
  T* sums;  ///< (parts, groups, left.size, right.size)
};

template <typename T>
struct Step {
  Problem problem;
  const double* A;
  const double* B;
  const T* u;  ///< (batch, channels)
  const T* C;
  const T* D;
  const T* initial;
  T* y;
  T* final;
};

/// What the steps that vary need of a size: (2 size + 3, size).
struct BuildLegsRule {
  double* rule;
  int size;
};

/// The steps that vary of cpu/varying_steps. Arrays are contiguous, and stay as they are past each
/// row's end. A backward pass runs forward first, if it wants `grad_readout` or `slopes`.
template <typename T>
struct Legs {
  Problem problem;
  const double* decays;
  const double* rule;
  const T* u;
  const T* C;
  const T* D;
  const T* initial;
  bool is_reversed = false;

  T* y = {};
  T* final = {};
  T* states = {};

  const T* grad_y = {};
  const T* grad_final = {};
  const T* grad_states = {};
  T* grad_u = {};
  T* grad_initial = {};
  double* grad_readout = {};  ///< of C, then D: (batch, channels, N + 1)
  double* slopes = {};        ///< the gradient of each channel's decays, shaped like u
};

}  // namespace lagssm::cuda
