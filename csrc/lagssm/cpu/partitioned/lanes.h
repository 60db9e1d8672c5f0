// The sequences that share a vector, and the copies between signals and vectors. Strides, lengths
// and the direction of time all end here.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <vector>

#include "lagssm/cpu/partitioned/partition.h"
#include "lagssm/cpu/partitioned/spectra.h"
#include "lagssm/cpu/partitioned/taps.h"

namespace lagssm::cpu {

/// The consecutive blocks of time that are worked on together, for the sequences of one vector.
struct BlockRange {
  Sequences sequences{};
  int64_t time = 0;
  int64_t samples = 0;  ///< of its longest row
  int64_t blocks = 0;
  int64_t history = 0;  ///< earlier blocks whose spectra are at hand
  int64_t kept = 0;     ///< the next range's history

  /// The samples of a block that must be worked on.
  int64_t length_of(int64_t block, int64_t size) const {
    return round_up(std::min(size, samples - block * size), kLeastBlock);
  }
};

/// Cuts `rows` into ranges. They may be more than one vector holds.
inline std::vector<BlockRange> ranges_of(const Problem& problem, const Sequences& rows,
                                         int64_t lanes, const Partition& partition) {
  std::vector<BlockRange> ranges;
  const int64_t block = partition.block;
  for (int64_t row = rows.row, end = rows.row + rows.rows; row < end;) {
    const Sequences sequences{rows.channel, rows.channels, row,
                              std::min(lanes / rows.channels, end - row)};
    int64_t length = 0;
    for (; row < sequences.row + sequences.rows; ++row)
      length = std::max(length, problem.length_of(row));
    for (int64_t time = 0, history = 0; time < length; time += partition.at_once * block) {
      const int64_t samples = std::min(partition.at_once * block, length - time);
      const int64_t blocks = ceil_div(samples, block);
      const int64_t kept = time + samples < length ? std::min(history + blocks, partition.lags) : 0;
      ranges.push_back({sequences, time, samples, blocks, history, kept});
      history = kept;
    }
  }
  return ranges;
}

/// A signal, seen as vectors. T may be const.
template <typename T>
class LaneView {
 public:
  using Value = std::remove_const_t<T>;

  LaneView(const Problem& problem, const Signal<T>& signal) : problem_(problem), signal_(signal) {}

  /// The samples where they lie, if they are whole vectors. Otherwise null.
  Rows<T> in_place(const Sequences& sequences, int64_t time, int64_t count) const {
    if (sequences.channels < lanes_ || signal_.channel_stride != 1 ||
        time + count > problem_.length_of(sequences.row)) {
      return {};
    }
    const Strided<T> own = at(sequences.row, time, sequences.channel);
    return {own.data, own.row_stride};
  }

  /// With zeros past each row's end, and in spare lanes.
  void load(const Sequences& sequences, int64_t time, int64_t count, Value* to) const {
    if (const Rows<T> from = in_place(sequences, time, count); from.data != nullptr)
      return simd_.by_lane.copy(count, from, {to, lanes_});
    if (sequences.channels < lanes_ || time + count > problem_.length_of(sequences.row))
      std::fill_n(to, count * lanes_, Value(0));
    for_each_row(sequences, time, count, to,
                 [&](int64_t samples, Strided<T> own, Rows<Value> vectors) {
                   simd_.gather(samples, sequences.channels, own, vectors);
                 });
  }

  /// The samples in place, or else loaded into `spare`.
  Rows<T> read(const Sequences& sequences, int64_t time, int64_t count, Value* spare) const {
    if (const Rows<T> own = in_place(sequences, time, count); own.data != nullptr) return own;
    load(sequences, time, count, spare);
    return {spare, lanes_};
  }

  void store(const Sequences& sequences, int64_t time, int64_t count, const Value* from) const {
    for_each_row(sequences, time, count, from,
                 [&](int64_t samples, Strided<T> own, Rows<const Value> vectors) {
                   simd_.scatter(samples, sequences.channels, vectors, own);
                 });
  }

  /// The cache lines to prefetch from `time` on. The processor predicts other layouts by itself.
  Lookahead lookahead(const Sequences& sequences, int64_t time) const {
    if (signal_.channel_stride != 1 || sequences.rows == 0) return idle_lookahead();
    const Strided<T> start = at(sequences.row, 0, sequences.channel);
    const int64_t stride = start.row_stride * static_cast<int64_t>(sizeof(T));
    return {reinterpret_cast<uintptr_t>(start.data) + time * stride, stride};
  }

 private:
  Strided<T> at(int64_t row, int64_t time, int64_t channel) const {
    if (!problem_.reversed)
      return {signal_.at(row, time, channel), signal_.time_stride, signal_.channel_stride};
    const int64_t last = std::max<int64_t>(problem_.length_of(row) - 1, 0);
    return {signal_.at(row, last - time, channel), -signal_.time_stride, signal_.channel_stride};
  }

  // Each row's samples in the order of memory, since only that has a fast transpose.
  template <typename Buffered, typename Body>
  void for_each_row(const Sequences& sequences, int64_t time, int64_t count, Buffered* buffer,
                    const Body& body) const {
    for (int64_t r = 0; r < sequences.rows; ++r) {
      const int64_t samples = std::min(count, problem_.length_of(sequences.row + r) - time);
      if (samples <= 0) continue;
      const bool descends = problem_.reversed != (signal_.time_stride < 0);
      const int64_t first = descends ? samples - 1 : 0;
      body(samples,
           {at(sequences.row + r, time + first, sequences.channel).data,
            std::abs(signal_.time_stride), signal_.channel_stride},
           {buffer + first * lanes_ + r * sequences.channels, descends ? -lanes_ : lanes_});
    }
  }

  const Primitives<Value>& simd_ = primitives<Value>();
  int64_t lanes_ = simd_.by_lane.lanes;
  const Problem& problem_;
  Signal<T> signal_;
};

}  // namespace lagssm::cpu
