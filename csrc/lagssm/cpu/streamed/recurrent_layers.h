// Layers with few states, streamed by the recurrence of simd/recurrence.h.
#pragma once

#include <cmath>

#include "lagssm/cpu/recurrent/coefficients.h"
#include "lagssm/cpu/streamed/layers.h"

namespace lagssm::cpu {

/// The values are (row, layer, vector of channels), and then as in Recurrence::state.
template <typename T>
class RecurrentLayers : public StreamedLayers<T> {
 public:
  explicit RecurrentLayers(const LayerGroup<T>& group)
      : StreamedLayers<T>(group), size_(group.sizes.size), channels_(group.sizes.channels) {
    for (const auto& [C, D] : group.readouts)
      systems_.emplace_back(group.sizes, group.matrices, C, D, /*is_adjoint=*/false);
    values_per_row_ = round_up(std::ssize(systems_) * of_layer(), kPad);
    // The response to a constant shows whether A overflows, or a weight is not finite.
    const Buffer<T> values = Buffer<T>::zeros(values_per_row_);
    const Buffer<T> samples(kStreamPiece * vectors_ * lanes_);
    for (int64_t layer = 0; layer < std::ssize(systems_); ++layer) {
      for (int64_t clock = 0; clock < RecurrentLayers::span(); clock += kStreamPiece) {
        std::fill_n(samples.data(), samples.size(), T(1));
        RecurrentLayers::respond({values.data(), nullptr, 1, clock}, layer, kStreamPiece,
                                 samples.data(), nullptr, samples.data(), vectors_ * lanes_);
      }
      is_finite_.push_back(std::all_of(samples.data(), samples + samples.size(),
                                       [](T y) { return std::isfinite(y); }));
    }
  }

  int64_t values_per_row() const override { return values_per_row_; }
  int64_t span() const override { return 2 * kStreamPiece; }
  bool is_finite(int64_t layer) const override { return is_finite_[layer]; }

  void respond(const StreamRows<T>& rows, int64_t layer, int64_t length, const T* u,
               const T* /*steps*/, T* y, int64_t pitch) const override {
    for (int64_t row = 0; row < rows.rows; ++row) {
      for (int64_t h = 0; h < channels_; h += lanes_) {
        Recurrence<T> job = systems_[layer].recurrence({h, lanes_, 0, 1},
                                                       state_of(rows, layer, row) + 2 * size_ * h);
        job.samples = length;
        job.inputs = {u + row * pitch + h, rows.rows * pitch};
        job.outputs = {y + row * pitch + h, rows.rows * pitch};
        // Stretches follow the clock, so that where the input is cut changes no bit.
        job.is_mid_stretch = (rows.clock + length) % kStreamPiece != 0;
        run_(job);
      }
    }
  }

  void read(const StreamRows<T>& rows, int64_t layer, int64_t row, T* state) const override {
    for (int64_t i = 0; i < channels_ * size_; ++i) {
      const T* const base = base_of(rows, layer, row, i / size_) + i % size_ * lanes_;
      state[i] = *base + base[size_ * lanes_];
    }
  }

  void write(const StreamRows<T>& rows, int64_t layer, int64_t row, const T* state) const override {
    for (int64_t i = 0; i < channels_ * size_; ++i)
      base_of(rows, layer, row, i / size_)[i % size_ * lanes_] = state[i];
  }

 private:
  using StreamedLayers<T>::lanes_;
  using StreamedLayers<T>::vectors_;
  using typename StreamedLayers<T>::Steady;

  void clear(const StreamRows<T>& rows, int64_t layer, int64_t row) const override {
    std::fill_n(state_of(rows, layer, row), of_layer(), T(0));
  }

  void hold(const StreamRows<T>& rows, int64_t layer, int64_t row,
            const Steady& steady) const override {
    T* const base = base_of(rows, layer, row, steady.channel);
    for (int64_t n = 0; n < size_; ++n)
      base[n * lanes_] = static_cast<T>(steady.input * steady.response[n]);
  }

  int64_t of_layer() const { return vectors_ * 2 * size_ * lanes_; }

  T* state_of(const StreamRows<T>& rows, int64_t layer, int64_t row) const {
    return rows.values + row * values_per_row_ + layer * of_layer();
  }

  // The channel's first state. Its others follow, a vector apart.
  T* base_of(const StreamRows<T>& rows, int64_t layer, int64_t row, int64_t channel) const {
    return state_of(rows, layer, row) + channel / lanes_ * 2 * size_ * lanes_ + channel % lanes_;
  }

  void (*run_)(const Recurrence<T>&) = primitives<T>().stream.recur;
  int64_t size_;
  int64_t channels_;
  int64_t values_per_row_ = 0;
  std::vector<LaneCoefficients<T>> systems_;
  std::vector<bool> is_finite_;
};

}  // namespace lagssm::cpu
