// The low-pass filter on either side of a model that runs at a multiple of the host's rate.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <numbers>
#include <vector>

namespace lagssm::runtime {

/// A sinc under Kaiser's window. It passes 0.42 of the host's rate, and stops 80 dB from half of
/// it.
class Resampler {
 public:
  static constexpr int64_t kTaps = 64;  ///< at the host's rate

  explicit Resampler(int64_t factor) : factor_(factor), down_(kTaps * factor), up_(kTaps * factor) {
    constexpr double kCutoff = 0.46;
    const int64_t length = kTaps * factor;
    std::vector<double> taps(length);
    std::vector<double> sums(factor);
    for (int64_t i = 0; i < length; ++i) {
      const double time =
          (static_cast<double>(i) + 0.5) / static_cast<double>(factor) - kTaps / 2.0;
      taps[i] = std::sin(2 * std::numbers::pi * kCutoff * time) / time * kaiser(2 * time / kTaps);
      sums[i % factor] += taps[i];
    }
    for (int64_t i = 0; i < length; ++i) {  // each phase passes a constant exactly
      const double tap = taps[i] / sums[i % factor];
      down_[i] = static_cast<float>(tap / static_cast<double>(factor));
      up_[i % factor * kTaps + kTaps - 1 - i / factor] = static_cast<float>(tap);
    }
  }

  int64_t factor() const { return factor_; }

  /// Of both filters together, in samples of the host.
  int64_t latency() const { return factor_ > 1 ? kTaps - 1 : 0; }

  /// One of the `factor` fast samples that follow from the last kTaps slow ones.
  float up(const float* slow, int64_t phase) const { return dot(slow, &up_[phase * kTaps], kTaps); }

  /// The slow sample that follows from the last kTaps * `factor` fast ones.
  float down(const float* fast) const { return dot(fast, down_.data(), kTaps * factor_); }

 private:
  static double kaiser(double place) {
    constexpr double kBeta = 7.9;
    double sum = 1;
    double term = 1;
    for (int k = 1; k < 30; ++k) sum += term *= kBeta * kBeta * (1 - place * place) / (4.0 * k * k);
    return sum;
  }

  static float dot(const float* samples, const float* taps, int64_t count) {
    using Four = float __attribute__((vector_size(16)));
    const auto load = [](const float* place) {
      Four values;
      std::memcpy(&values, place, sizeof(values));
      return values;
    };
    Four even{};
    Four odd{};
    for (int64_t i = 0; i < count; i += 8) {
      even += load(samples + i) * load(taps + i);
      odd += load(samples + i + 4) * load(taps + i + 4);
    }
    even += odd;
    return even[0] + even[1] + even[2] + even[3];
  }

  int64_t factor_;
  std::vector<float> down_;
  std::vector<float> up_;  // (factor, kTaps), the oldest sample's first
};

}  // namespace lagssm::runtime
