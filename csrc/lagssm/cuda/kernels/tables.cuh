// The tables of A and B. The host never learns whether those were edited: in every call it queues a
// comparison and then the building, which returns at once if the comparison found no change.
#pragma once

#include <cstring>

#include "lagssm/cuda/kernels/threads.cuh"

namespace lagssm::cuda {

inline constexpr int kTableThreads = 256;

__device__ inline int64_t bits_of(double value) {
  int64_t bits = 0;
  memcpy(&bits, &value, sizeof(bits));
  return bits;
}

template <typename T>
Geometry geometry(const CompareTables<T>& args) {
  return {args.groups * args.tables.parts, kTableThreads};
}

template <typename T>
__global__ void kernel(CompareTables<T> args) {
  const Tables<T>& tables = args.tables;
  const int64_t group = block_index() / tables.parts;
  const int64_t first = block_index() % tables.parts * kTableThreads + thread_index();
  const int64_t size = tables.size;
  bool differs = args.are_new;
  const auto update = [&](double* copy, const double* given, int64_t count) {
    for (int64_t i = first; i < count; i += int64_t{tables.parts} * kTableThreads) {
      if (!args.are_new && bits_of(copy[i]) == bits_of(given[i])) continue;
      copy[i] = given[i];
      differs = true;
    }
  };
  update(tables.precise_powers + group * tables.levels * size * size, args.A + group * size * size,
         size * size);
  update(tables.precise_responses + group * kChunk * size, args.B + group * size, size);
  const int any_differs = __syncthreads_or(differs);
  if (thread_index() == 0) tables.changed[block_index()] = any_differs;
}

/// A block takes a few rows of a power of A, or of the responses, and multiplies them by that power
/// again and again. So no block needs what another one writes in the same launch.
inline constexpr int kStripRows = 2;

template <typename T>
class TableStrip {
 public:
  __device__ TableStrip(const BuildTables<T>& args, int64_t group)
      : tables_(args.tables),
        group_(group),
        size_(args.tables.size),
        factor_(precise_power(args.from_level)) {}

  /// Rows from `first` on of the powers after `from_level`, up to `to_level`.
  __device__ void build_powers(int first, int from_level, int to_level) {
    const int rows = least(kStripRows, size_ - first);  // none, in the padding
    load(factor_ + int64_t{first} * size_, rows);
    if (from_level == 0) round_power(0, first, rows);
    for (int exponent = 2, level = from_level + 1; level <= to_level; ++exponent) {
      multiply(size_, 1);
      if (exponent < 1 << (level - from_level)) continue;
      store(precise_power(level) + int64_t{first} * size_, rows);
      round_power(level++, first, rows);
    }
  }

  /// From the responses at lag `first` and the next, those at each multiple of `gap` later.
  __device__ void build_responses(int first, int gap, int end) {
    const int rows = least(kStripRows, gap - first);
    double* const responses = tables_.precise_responses + group_ * kChunk * size_;
    load(responses + int64_t{first} * size_, rows);
    if (gap == 1) round_responses(0, rows);
    for (int lag = first + gap; lag < end; lag += gap) {
      multiply(1, size_);
      store(responses + int64_t{lag} * size_, rows);
      round_responses(lag, rows);
    }
  }

 private:
  __device__ double* precise_power(int level) const {
    return tables_.precise_powers + (group_ * tables_.levels + level) * size_ * size_;
  }

  __device__ void load(const double* from, int rows) {
    for (int i = thread_index(); i < kStripRows * size_; i += block_size())
      strip_[i] = i < rows * size_ ? from[i] : 0;
    __syncthreads();
  }

  __device__ void store(double* to, int rows) const {
    for (int i = thread_index(); i < rows * size_; i += block_size()) to[i] = strip_[i];
  }

  // By the factor, or with its strides swapped by its transpose.
  __device__ void multiply(int row_stride, int column_stride) {
    for (int n = thread_index(); n < size_; n += block_size()) {
      double sums[kStripRows] = {};
      for (int k = 0; k < size_; ++k) {
        const double entry = factor_[k * row_stride + n * column_stride];
#pragma unroll
        for (int r = 0; r < kStripRows; ++r) sums[r] += strip_[r * size_ + k] * entry;
      }
#pragma unroll
      for (int r = 0; r < kStripRows; ++r) spare_[r * size_ + n] = sums[r];
    }
    double* const spent = strip_;
    strip_ = spare_;
    spare_ = spent;
    __syncthreads();
  }

  __device__ void round_power(int level, int first, int rows) const {
    const int width = tables_.width;
    for (int i = thread_index(); i < kStripRows * width; i += block_size()) {
      const int row = first + i / width;
      const int column = i % width;
      double value = i / width < rows && column < size_ ? strip_[i / width * size_ + column] : 0;
      if (row == column) {
        tables_.diagonal(group_, level)[row] = value > 0.5 ? 1 : 0;
        value -= value > 0.5 ? 1 : 0;
      }
      tables_.power(group_, level, false)[row * width + column] = static_cast<T>(value);
      tables_.power(group_, level, true)[column * width + row] = static_cast<T>(value);
    }
  }

  __device__ void round_responses(int lag, int rows) const {
    const int width = tables_.width;
    for (int i = thread_index(); i < rows * width; i += block_size()) {
      tables_.response(group_, lag)[i] =
          i % width < size_ ? static_cast<T>(strip_[i / width * size_ + i % width]) : T(0);
    }
  }

  const Tables<T>& tables_;
  int64_t group_;
  int size_;
  const double* factor_;
  double* strip_ = shared_memory<double>();
  double* spare_ = strip_ + int64_t{kStripRows} * size_;
};

/// For each timescale: those of the powers, then those of the responses that are known so far.
template <typename T>
LAGSSM_HOST_DEVICE int64_t strips_of(const BuildTables<T>& args) {
  const int responses = args.from_level < kChunkLevels ? 1 << args.from_level : 0;
  return args.tables.width / kStripRows + ceil_div(responses, kStripRows);
}

template <typename T>
Geometry geometry(const BuildTables<T>& args) {
  return {args.groups * strips_of(args),
          static_cast<int>(least<int64_t>(round_up(args.tables.size, 32), kTableThreads)),
          sizeof(double) * 2 * kStripRows * args.tables.size};
}

template <typename T>
__global__ void kernel(BuildTables<T> args) {
  const Tables<T>& tables = args.tables;
  const int64_t group = block_index() / strips_of(args);
  int changed = 0;
  for (int part = 0; part < tables.parts; ++part)
    changed |= tables.changed[group * tables.parts + part];
  if (changed == 0) return;
  const int first = static_cast<int>(block_index() % strips_of(args)) * kStripRows;
  TableStrip<T> strip(args, group);
  if (first < tables.width) return strip.build_powers(first, args.from_level, args.to_level);
  strip.build_responses(first - tables.width, 1 << args.from_level,
                        1 << least(args.to_level, kChunkLevels));
}

}  // namespace lagssm::cuda
