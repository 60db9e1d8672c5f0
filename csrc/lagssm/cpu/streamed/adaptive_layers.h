// Layers with a step for each sample and channel, streamed by the loop of simd/adaptive.h.
#pragma once

#include "lagssm/cpu/adaptive/system.h"
#include "lagssm/cpu/streamed/layers.h"

namespace lagssm::cpu {

/// The values are (row, layer, vector of channels), and then as in AdaptiveRun::state.
template <typename T>
class AdaptiveLayers : public StreamedLayers<T> {
 public:
  explicit AdaptiveLayers(const LayerGroup<T>& group)
      : StreamedLayers<T>(group), size_(group.sizes.size), channels_(group.sizes.channels) {
    std::vector<double> scales(channels_);
    for (int64_t h = 0; h < channels_; ++h) {  // LegS's A starts with exp(-rate dt)
      const double first = group.matrices.A[group.sizes.group_of(h) * size_ * size_];
      scales[h] = -std::log(std::clamp(first, 1e-300, 1.0));
    }
    const auto is_finite = [](T value) { return std::isfinite(value); };
    for (const auto& [C, D] : group.readouts) {
      systems_.emplace_back(channels_, size_, scales.data(), C, D);
      is_finite_.push_back(std::all_of(C, C + channels_ * size_, is_finite) &&
                           std::all_of(D, D + channels_, is_finite));
    }
  }

  int64_t values_per_row() const override {
    return round_up(std::ssize(systems_) * of_layer(), kPad);
  }
  int64_t span() const override { return kStreamPiece; }
  bool is_finite(int64_t layer) const override { return is_finite_[layer]; }

  void respond(const StreamRows<T>& rows, int64_t layer, int64_t length, const T* u, const T* steps,
               T* y, int64_t pitch) const override {
    for (int64_t row = 0; row < rows.rows; ++row) {
      for (int64_t h = 0; h < channels_; h += lanes_) {
        AdaptiveRun<T> job = systems_[layer].run({h, lanes_, 0, 1}, lane_of(rows, layer, row, h));
        job.samples = length;
        job.inputs = {u + row * pitch + h, rows.rows * pitch};
        job.steps = {steps + row * pitch + h, rows.rows * pitch};
        job.outputs = {y + row * pitch + h, rows.rows * pitch};
        // Stretches follow the clock, so that where the input is cut changes no bit.
        job.is_mid_stretch = (rows.clock + length) % kStreamPiece != 0;
        run_(job);
      }
    }
  }

  void read(const StreamRows<T>& rows, int64_t layer, int64_t row, T* state) const override {
    for (int64_t h = 0; h < channels_; ++h)
      systems_[layer].read(lane_of(rows, layer, row, h), state + h * size_);
  }

  void write(const StreamRows<T>& rows, int64_t layer, int64_t row, const T* state) const override {
    for (int64_t h = 0; h < channels_; ++h)
      systems_[layer].write(state + h * size_, lane_of(rows, layer, row, h));
  }

 private:
  using StreamedLayers<T>::lanes_;
  using StreamedLayers<T>::vectors_;
  using typename StreamedLayers<T>::Steady;

  void clear(const StreamRows<T>& rows, int64_t layer, int64_t row) const override {
    std::fill_n(lane_of(rows, layer, row, 0), of_layer(), T(0));
  }

  void hold(const StreamRows<T>& rows, int64_t layer, int64_t row,
            const Steady& steady) const override {
    const std::array<T, kBernsteinStates> constant{static_cast<T>(steady.input)};
    systems_[layer].write(constant.data(), lane_of(rows, layer, row, steady.channel));
  }

  int64_t of_layer() const { return vectors_ * 2 * size_ * lanes_; }

  T* lane_of(const StreamRows<T>& rows, int64_t layer, int64_t row, int64_t channel) const {
    return rows.values + row * values_per_row() + layer * of_layer() +
           channel / lanes_ * 2 * size_ * lanes_ + channel % lanes_;
  }

  void (*run_)(const AdaptiveRun<T>&) = primitives<T>().adaptive.run;
  int64_t size_;
  int64_t channels_;
  std::vector<AdaptiveSystem<T>> systems_;
  std::vector<bool> is_finite_;
};

}  // namespace lagssm::cpu
