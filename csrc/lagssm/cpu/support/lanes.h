// The sequences that share a vector, and the copies between signals and vectors. Strides, lengths
// and the direction of time all end here.
#pragma once

#include <algorithm>
#include <array>
#include <cstdlib>
#include <vector>

#include "lagssm/cpu/simd/primitives.h"
#include "lagssm/problem.h"

namespace lagssm::cpu {

/// Some channels of some rows. A vector holds several rows only if the channels are few.
struct Sequences {
  int64_t channel;
  int64_t channels;
  int64_t row;
  int64_t rows;
};

/// For a loop with nothing to fetch.
inline Lookahead idle_lookahead() {
  static const char kHarmless = 0;
  return {reinterpret_cast<uintptr_t>(&kHarmless), 0};
}

/// A row's (time, channel) matrix from this sample on, in the direction that the problem runs.
template <typename T>
Strided<T> from_time(const Problem& problem, const Signal<T>& signal, int64_t row, int64_t time,
                     int64_t channel) {
  if (!problem.reversed)
    return {signal.at(row, time, channel), signal.time_stride, signal.channel_stride};
  const int64_t last = std::max<int64_t>(problem.length_of(row) - 1, 0);
  return {signal.at(row, last - time, channel), -signal.time_stride, signal.channel_stride};
}

/// Whether a loop can load and store a part of a vector.
enum class Vectors : uint8_t { whole, parts };

/// A signal, seen as vectors. T may be const. An absent signal reads as zeros.
template <typename T>
class LaneView {
 public:
  using Value = std::remove_const_t<T>;

  LaneView(const Problem& problem, const Signal<T>& signal, Vectors vectors = Vectors::whole)
      : problem_(problem), signal_(signal), vectors_(vectors) {}

  /// The samples where they lie, if the loop can use them there. Otherwise null.
  Rows<T> in_place(const Sequences& sequences, int64_t time, int64_t count) const {
    const bool fits =
        vectors_ == Vectors::parts ? sequences.rows == 1 : sequences.channels == lanes_;
    if (!fits || signal_.data == nullptr || signal_.channel_stride != 1 ||
        time + count > problem_.length_of(sequences.row)) {
      return {};
    }
    const Strided<T> own = at(sequences.row, time, sequences.channel);
    return {own.data, own.row_stride};
  }

  /// With zeros past each row's end, and in spare lanes.
  void load(const Sequences& sequences, int64_t time, int64_t count, Value* to) const {
    if (const Rows<T> from = in_place(sequences, time, count);
        from.data != nullptr && sequences.channels == lanes_)
      return simd_.by_lane.copy(count, from, {to, lanes_}, idle_lookahead());
    Starts starts{};
    const Strands<T> strands = strands_of(sequences, time, count, starts);
    if (strands.width > 0) {
      simd_.by_lane.interleave(strands, in_order_of_memory(to, count));
    } else if (signal_.data == nullptr || sequences.channels < lanes_ ||
               time + count > problem_.length_of(sequences.row)) {
      std::fill_n(to, count * lanes_, Value(0));
    }
    for_each_row(sequences, time, count, to, strands,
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

  /// The samples in place, or else `spare`, which the caller then stores. Null if it is absent.
  Rows<T> writable(const Sequences& sequences, int64_t time, int64_t count, Value* spare) const {
    if (signal_.data == nullptr) return {};
    const Rows<T> own = in_place(sequences, time, count);
    return own.data != nullptr ? own : Rows<T>{spare, lanes_};
  }

  void store(const Sequences& sequences, int64_t time, int64_t count, const Value* from) const {
    Starts starts{};
    const Strands<T> strands = strands_of(sequences, time, count, starts);
    if (strands.width > 0) simd_.by_lane.deinterleave(in_order_of_memory(from, count), strands);
    for_each_row(sequences, time, count, from, strands,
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
  using Starts = std::array<T*, kPad>;

  Strided<T> at(int64_t row, int64_t time, int64_t channel) const {
    return from_time(problem_, signal_, row, time, channel);
  }

  // Only the order of memory has fast transposes, so if time runs the other way, the buffer does.
  bool descends() const { return problem_.reversed != (signal_.time_stride < 0); }

  template <typename Buffered>
  Rows<Buffered> in_order_of_memory(Buffered* buffer, int64_t count) const {
    return descends() ? Rows<Buffered>{buffer + (count - 1) * lanes_, -lanes_}
                      : Rows<Buffered>{buffer, lanes_};
  }

  // Rows that share a vector move together by shuffles, if their layout allows and they have all of
  // these samples. The width is 0 if none can.
  Strands<T> strands_of(const Sequences& sequences, int64_t time, int64_t count,
                        Starts& starts) const {
    const int64_t width = std::abs(signal_.time_stride);
    const bool is_packed =
        width == 1 || (width == sequences.channels && signal_.channel_stride == 1);
    if (signal_.data == nullptr || !is_packed || sequences.channels == lanes_ ||
        lanes_ % width != 0 || count % (lanes_ / width) != 0) {
      return {};
    }
    for (int64_t r = 0; r < sequences.rows; ++r) {
      if (problem_.length_of(sequences.row + r) < time + count) continue;
      for (int64_t h = 0; h < sequences.channels; h += width) {
        starts.at((r * sequences.channels + h) / width) =
            at(sequences.row + r, descends() ? time + count - 1 : time, sequences.channel + h).data;
      }
    }
    return {width, count, starts.data()};
  }

  // The samples of each row that the strands have left out.
  template <typename Buffered, typename Body>
  void for_each_row(const Sequences& sequences, int64_t time, int64_t count, Buffered* buffer,
                    const Strands<T>& strands, const Body& body) const {
    for (int64_t r = 0; signal_.data != nullptr && r < sequences.rows; ++r) {
      const int64_t samples = std::min(count, problem_.length_of(sequences.row + r) - time);
      if (samples <= 0 || (strands.width > 0 && samples == count)) continue;
      body(samples,
           {at(sequences.row + r, descends() ? time + samples - 1 : time, sequences.channel).data,
            std::abs(signal_.time_stride), signal_.channel_stride},
           in_order_of_memory(buffer + r * sequences.channels, samples));
    }
  }

  const Primitives<Value>& simd_ = primitives<Value>();
  int64_t lanes_ = simd_.by_lane.lanes;
  const Problem& problem_;
  Signal<T> signal_;
  Vectors vectors_;
};

}  // namespace lagssm::cpu
