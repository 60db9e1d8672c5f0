// Layers with two states on a narrow band, streamed by the plain recurrence in float64. In float32
// their rounding would add up: see recurrent/narrow_bands.h. With more, the chunked form is faster.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <utility>

#include "lagssm/cpu/streamed/layers.h"

namespace lagssm::cpu {

/// The values are the bytes of doubles, (row, layer, vector of channels, state, lane).
template <typename T>
class NarrowLayers : public StreamedLayers<T> {
 public:
  static constexpr int64_t kSize = 2;

  explicit NarrowLayers(const LayerGroup<T>& group)
      : StreamedLayers<T>(group),
        channels_(group.sizes.channels),
        layers_(std::ssize(group.readouts)),
        weights_(layers_ * padded() * per_channel()) {
    for (int64_t layer = 0; layer < layers_; ++layer) {
      const auto& [C, D] = group.readouts[layer];
      for (int64_t h = 0; h < channels_; ++h) {
        const int64_t first = group.sizes.group_of(h) * kSize;
        int64_t at = place_of(layer, h, per_channel());
        const auto put = [&](double value) { weights_[std::exchange(at, at + kLanes)] = value; };
        put(D[h]);
        for (int64_t n = 0; n < kSize; ++n) {
          put(group.matrices.B[first + n]);
          std::for_each_n(group.matrices.A + (first + n) * kSize, kSize, put);
          put(C[h * kSize + n]);
        }
      }
    }
  }

  int64_t values_per_row() const override {
    return round_up(layers_ * padded() * kSize * kWidth, kPad);
  }

  int64_t span() const override { return 2 * kStreamPiece; }

  // The response to a constant shows whether A overflows, or a weight is not finite.
  bool is_finite(int64_t layer) const override {
    std::vector<T> values(values_per_row());
    std::vector<T> samples(span() * padded(), T(1));
    respond({values.data(), nullptr, 1, 0}, layer, span(), samples.data(), nullptr, samples.data(),
            padded());
    return std::ranges::all_of(samples, [](T y) { return std::isfinite(y); });
  }

  void respond(const StreamRows<T>& rows, int64_t layer, int64_t length, const T* u,
               const T* /*steps*/, T* y, int64_t pitch) const override {
    for (int64_t row = 0; row < rows.rows; ++row) {
      for (int64_t h = 0; h < channels_; h += kLanes) {
        const int64_t first = row * pitch + h;
        recur(&weights_[place_of(layer, h, per_channel())], state_of(rows, layer, row, h),
              u + first, y + first, length, rows.rows * pitch);
      }
    }
  }

  void read(const StreamRows<T>& rows, int64_t layer, int64_t row, T* state) const override {
    for (int64_t i = 0; i < channels_ * kSize; ++i) {
      double value = 0;
      std::memcpy(&value, state_of(rows, layer, row, i / kSize, i % kSize), sizeof(value));
      state[i] = static_cast<T>(value);
    }
  }

  void write(const StreamRows<T>& rows, int64_t layer, int64_t row, const T* state) const override {
    for (int64_t i = 0; i < channels_ * kSize; ++i)
      store(state[i], state_of(rows, layer, row, i / kSize, i % kSize));
  }

 private:
  using typename StreamedLayers<T>::Steady;
  static constexpr int64_t kLanes = 4;  // the fewest floats that a pitch is padded to
  static constexpr int64_t kWidth = std::is_same_v<T, double> ? 1 : 2;  // values for a double

  static void recur(const double* weights, T* saved, const T* u, T* y, int64_t length,
                    int64_t stride) {
    using Pair = double __attribute__((vector_size(2 * sizeof(double)), aligned(8)));
    Pair state[kSize][2];
    Pair next[kSize][2];
    std::memcpy(state, saved, sizeof(state));
    for (int64_t t = 0; t < length; ++t, u += stride, y += stride) {
      const auto* weight = reinterpret_cast<const Pair*>(weights);
      const auto add = [&](Pair* sum, const Pair* values) {
        sum[0] += *weight++ * values[0];
        sum[1] += *weight++ * values[1];
      };
      const Pair input[] = {{u[0], u[1]}, {u[2], u[3]}};
      Pair output[] = {weight[0] * input[0], weight[1] * input[1]};
      weight += 2;
#pragma GCC unroll 4
      for (int64_t n = 0; n < kSize; ++n) {
        Pair sum[] = {weight[0] * input[0], weight[1] * input[1]};
        weight += 2;
#pragma GCC unroll 4
        for (int64_t m = 0; m < kSize; ++m) add(sum, state[m]);
        add(output, sum);
        next[n][0] = sum[0], next[n][1] = sum[1];
      }
#pragma GCC unroll 4
      for (int64_t n = 0; n < kSize; ++n) state[n][0] = next[n][0], state[n][1] = next[n][1];
#pragma GCC unroll 4
      for (int64_t i = 0; i < kLanes; ++i) y[i] = static_cast<T>(output[i / 2][i % 2]);
    }
    std::memcpy(saved, state, sizeof(state));
  }

  void clear(const StreamRows<T>& rows, int64_t layer, int64_t row) const override {
    std::fill_n(state_of(rows, layer, row, 0), padded() * kSize * kWidth, T(0));
  }

  void hold(const StreamRows<T>& rows, int64_t layer, int64_t row,
            const Steady& steady) const override {
    for (int64_t n = 0; n < kSize; ++n)
      store(steady.input * steady.response[n], state_of(rows, layer, row, steady.channel, n));
  }

  static void store(double value, T* place) { std::memcpy(place, &value, sizeof(value)); }
  int64_t padded() const { return round_up(channels_, kLanes); }
  static int64_t per_channel() { return 1 + kSize * (kSize + 2); }

  // Of the first of a channel's `count` numbers. Its others follow, a vector apart.
  int64_t place_of(int64_t layer, int64_t channel, int64_t count) const {
    return (layer * padded() + channel - channel % kLanes) * count + channel % kLanes;
  }

  T* state_of(const StreamRows<T>& rows, int64_t layer, int64_t row, int64_t channel,
              int64_t n = 0) const {
    return rows.values + row * values_per_row() +
           (place_of(layer, channel, kSize) + n * kLanes) * kWidth;
  }

  int64_t channels_;
  int64_t layers_;
  std::vector<double> weights_;  // D, and for each state B, a row of A, and C
};

}  // namespace lagssm::cpu
