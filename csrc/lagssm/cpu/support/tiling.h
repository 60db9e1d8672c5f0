// Cuts a problem into tiles that fit the cache, and moves them in and out of contiguous buffers.
//
// A buffer holds a tile as [channel][row][sample], with zeros past a row's end. Strides, lengths
// and the direction of time all end here: the algorithms see none of them.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <numeric>
#include <vector>

#include "lagssm/cpu/simd/primitives.h"
#include "lagssm/cpu/support/driver.h"
#include "lagssm/problem.h"

namespace lagssm::cpu {

struct Tile {
  int64_t channel;
  int64_t channels;
  int64_t row;
  int64_t rows;
  int64_t time;
  int64_t samples;  ///< a whole number of chunks

  int64_t sequences() const { return channels * rows; }

  /// Some of its channels.
  Tile run(int64_t first, int64_t count) const {
    return {channel + first, count, row, rows, time, samples};
  }
};

/// A task is a block of channels and a part of the batch. Tiles within it go through time first.
struct Tiling {
  /// `channels`, `rows` and `samples` are the most that one tile holds.
  Tiling(const Problem& problem, int64_t channels, int64_t rows, int64_t samples, int64_t chunk,
         double cost_per_sample)
      : problem(problem),
        channels(std::min(channels, problem.own_count())),
        rows(std::min(rows, problem.batch)),
        samples(std::min(samples, round_up(problem.length, chunk))),
        chunk(chunk),
        workers(workers_for(
            problem.threads,
            cost_per_sample * static_cast<double>(problem.batch * round_up(problem.length, chunk) *
                                                  problem.own_count()))) {
    // Parts of a batch each build their channels' tables, so split it only to even out the workers.
    const int64_t blocks = ceil_div(problem.own_count(), this->channels);
    parts =
        blocks >= 8 * workers ? 1 : std::min(problem.batch, workers / std::gcd(blocks, workers));
    if (blocks * parts < workers)
      this->channels = ceil_div(problem.own_count(), ceil_div(workers, parts));
  }

  Schedule schedule() const {
    return {workers, ceil_div(problem.own_count(), channels) * parts, parts};
  }
  int64_t part_of(int64_t task) const { return task % parts; }
  int64_t tile_size() const { return channels * rows * samples; }

  std::vector<Tile> tiles(int64_t task) const {
    const int64_t channel = problem.own.begin + task / parts * channels;
    const int64_t begin = part_of(task) * problem.batch / parts;
    const int64_t end = (part_of(task) + 1) * problem.batch / parts;
    std::vector<Tile> result;
    for (int64_t row = begin; row < end;) {
      const int64_t left = end - row;
      const int64_t count = left <= rows ? left : std::min(rows, (left + 1) / 2);
      const int64_t longest = round_up(std::max<int64_t>(problem.longest_of(row, count), 1), chunk);
      for (int64_t time = 0; time < longest; time += samples) {
        result.push_back({channel, std::min(channels, problem.own_end() - channel), row, count,
                          time, std::min(samples, longest - time)});
      }
      row += count;
    }
    return result;
  }

  const Problem& problem;
  int64_t channels;
  int64_t rows;
  int64_t samples;
  int64_t chunk;
  int64_t workers;
  int64_t parts;
};

/// Whether channels lie closer together than samples, so that a tile should span a cache line of
/// them.
template <typename T>
bool channels_are_inner(const Signal<T>& signal) {
  return signal.data != nullptr && signal.channel_stride == 1 && std::abs(signal.time_stride) != 1;
}

/// Calls body(offset, count) for runs of at most `most` of these channels that share a timescale.
template <typename Body>
void for_each_run(const Problem& problem, int64_t first, int64_t channels, int64_t most,
                  const Body& body) {
  for (int64_t offset = 0; offset < channels;) {
    const int64_t channel = first + offset;
    const int64_t in_group = problem.first_channel(problem.group_of(channel) + 1) - channel;
    const int64_t count = std::min({most, in_group, channels - offset});
    body(offset, count);
    offset += count;
  }
}

template <typename Body>
void for_each_run(const Problem& problem, const Tile& tile, int64_t most, const Body& body) {
  for_each_run(problem, tile.channel, tile.channels, most, body);
}

/// The samples of one row that fall in the tile.
inline int64_t samples_in(const Problem& problem, const Tile& tile, int64_t row) {
  return std::clamp<int64_t>(problem.length_of(row) - tile.time, 0, tile.samples);
}

template <typename T>
Strided<T> row_in(const Problem& problem, const Tile& tile, const Signal<T>& signal, int64_t row) {
  const int64_t time = problem.reversed ? problem.length_of(row) - 1 - tile.time : tile.time;
  return {signal.at(row, time, tile.channel), signal.channel_stride,
          problem.reversed ? -signal.time_stride : signal.time_stride};
}

/// `stride` is from one channel to the next, if the tile is a piece of a larger one.
template <typename T>
void load_tile(const Problem& problem, const Tile& tile, const Signal<const T>& signal, T* buffer,
               int64_t stride = 0) {
  stride = std::max(stride, tile.rows * tile.samples);
  for (int64_t r = 0; r < tile.rows; ++r) {
    T* const to = buffer + r * tile.samples;
    const int64_t count = samples_in(problem, tile, tile.row + r);
    if (count > 0) {
      primitives<T>().gather(tile.channels, count, row_in(problem, tile, signal, tile.row + r),
                             {to, stride});
    }
    for (int64_t h = 0; count < tile.samples && h < tile.channels; ++h) {
      std::fill(to + h * stride + count, to + h * stride + tile.samples, T(0));
    }
  }
}

template <typename T>
void store_tile(const Problem& problem, const Tile& tile, const T* buffer, const Signal<T>& signal,
                int64_t stride = 0) {
  stride = std::max(stride, tile.rows * tile.samples);
  for (int64_t r = 0; r < tile.rows; ++r) {
    const int64_t count = samples_in(problem, tile, tile.row + r);
    if (count == 0) continue;
    primitives<T>().scatter(tile.channels, count, {buffer + r * tile.samples, stride},
                            row_in(problem, tile, signal, tile.row + r));
  }
}

/// Copies the tile's states, or zeros if there are none, to [channel][row][width].
template <typename T>
void load_states(const Problem& problem, const Tile& tile, const T* states, int64_t width,
                 T* buffer) {
  std::fill_n(buffer, tile.sequences() * width, T(0));
  for (int64_t h = 0; states != nullptr && h < tile.channels; ++h) {
    primitives<T>().gather(tile.rows, problem.size,
                           {states + problem.state_offset(tile.row, tile.channel + h),
                            problem.channels * problem.size, 1},
                           {buffer + h * tile.rows * width, width});
  }
}

template <typename T>
void store_states(const Problem& problem, const Tile& tile, const T* buffer, int64_t width,
                  T* states) {
  for (int64_t r = 0; r < tile.rows; ++r) {
    primitives<T>().gather(
        tile.channels, problem.size, {buffer + r * width, tile.rows * width, 1},
        {states + problem.state_offset(tile.row + r, tile.channel), problem.size});
  }
}

/// Lists the cache lines of the tiles that are about to be loaded or stored.
class PrefetchQueue {
 public:
  void clear() { runs_.clear(); }

  template <typename T>
  void add(const T* array, int64_t count) {
    runs_.push_back(
        {reinterpret_cast<uintptr_t>(array), kLine, ceil_div(count * int64_t{sizeof(T)}, kLine)});
  }

  template <typename T>
  void add(const Problem& problem, const Tile& tile, const Signal<T>& signal) {
    constexpr auto kBytes = static_cast<int64_t>(sizeof(T));
    for (int64_t row = tile.row; signal.data != nullptr && row < tile.row + tile.rows; ++row) {
      const int64_t count = samples_in(problem, tile, row);
      if (count == 0) continue;
      const Strided<T> from = row_in(problem, tile, signal, row);
      const auto start = reinterpret_cast<uintptr_t>(from.data);
      if (from.column_stride == 1 || from.column_stride == -1) {
        for (int64_t h = 0; h < tile.channels; ++h) {
          runs_.push_back({start + h * from.row_stride * kBytes, from.column_stride * kLine,
                           ceil_div(count * kBytes, kLine)});
        }
      } else if (from.row_stride == 1) {
        for (int64_t byte = 0; byte < tile.channels * kBytes; byte += kLine) {
          runs_.push_back({start + byte, from.column_stride * kBytes, count});
        }
      }
    }
  }

  /// Valid until the next call of `add`.
  Prefetch* start() {
    queue_ = {runs_.data(), runs_.data() + runs_.size()};
    return &queue_;
  }

 private:
  static constexpr int64_t kLine = 64;
  std::vector<Prefetch::Run> runs_;
  Prefetch queue_;
};

}  // namespace lagssm::cpu
