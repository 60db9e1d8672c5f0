// The sizes and views that every kernel, on the CPU or on CUDA, works from.
#pragma once

#include <algorithm>
#include <cstdint>
#include <functional>

#ifdef __CUDACC__
#define LAGSSM_HOST_DEVICE __host__ __device__
#else
#define LAGSSM_HOST_DEVICE
#endif

namespace lagssm {

LAGSSM_HOST_DEVICE constexpr int64_t ceil_div(int64_t value, int64_t divisor) {
  return (value + divisor - 1) / divisor;
}

LAGSSM_HOST_DEVICE constexpr int64_t round_up(int64_t value, int64_t multiple) {
  return ceil_div(value, multiple) * multiple;
}

/// A (batch, length, channels) array with any strides. Null data means "absent".
template <typename T>
struct Signal {
  T* data = nullptr;
  int64_t batch_stride = 0;
  int64_t time_stride = 0;
  int64_t channel_stride = 0;
  const int64_t* row_offsets = nullptr;  ///< if given, where each row starts; replaces batch_stride

  T* at(int64_t row, int64_t time, int64_t channel) const {
    const int64_t offset = row_offsets != nullptr ? row_offsets[row] : row * batch_stride;
    return data + offset + time * time_stride + channel * channel_stride;
  }

  Signal<const T> as_const() const {
    return {data, batch_stride, time_stride, channel_stride, row_offsets};
  }
};

struct Channels {
  int64_t begin = 0;
  int64_t end = INT64_MAX;
};

/// The threads that a caller lends to the CPU's kernels. By default, just its own.
struct Threads {
  int64_t count = 1;

  /// Calls work(0) to work(workers - 1) on those threads, and waits for them all.
  void (*run)(int64_t workers, const std::function<void(int64_t)>& work) = nullptr;
};

struct Problem {
  int64_t batch = 0;
  int64_t length = 0;
  int64_t channels = 0;
  int64_t size = 0;    ///< N, the numbers in one state
  int64_t groups = 0;  ///< timescales: runs of channels that share A and B
  const int64_t* lengths = nullptr;
  bool reversed = false;  ///< each row runs from its end to its start
  Channels own{};         ///< those to compute; the plan may give the rest to another algorithm
  Threads threads{};

  /// If the rows are pieces cut from a larger call: where each starts in it, as `sample` counts,
  /// and whether it runs forward (1) or backward (-1) from there.
  const int64_t* origins = nullptr;
  int64_t direction = 1;

  /// A sample's place in a contiguous (batch, length) array of the whole call.
  int64_t sample(int64_t row, int64_t time) const {
    return (origins != nullptr ? origins[row] : row * length) + direction * time;
  }

  int64_t own_end() const { return own.end < channels ? own.end : channels; }
  int64_t own_count() const { return own_end() - own.begin; }

  LAGSSM_HOST_DEVICE int64_t length_of(int64_t row) const {
    return lengths != nullptr ? lengths[row] : length;
  }
  /// The longest of so many rows from `row` on.
  int64_t longest_of(int64_t row, int64_t rows) const {
    int64_t longest = 0;
    for (int64_t r = row; r < row + rows; ++r) longest = std::max(longest, length_of(r));
    return longest;
  }
  LAGSSM_HOST_DEVICE int64_t group_of(int64_t channel) const { return channel * groups / channels; }
  LAGSSM_HOST_DEVICE int64_t first_channel(int64_t group) const {
    return ceil_div(group * channels, groups);
  }
  /// Where a sequence's state starts in a contiguous (batch, channels, size) array.
  LAGSSM_HOST_DEVICE int64_t state_offset(int64_t row, int64_t channel) const {
    return (row * channels + channel) * size;
  }
};

}  // namespace lagssm
