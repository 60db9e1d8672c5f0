#pragma once

#include "lagssm/cpu/simd/primitives.h"
#include "lagssm/cpu/support/buffer.h"
#include "lagssm/problem.h"
#include "lagssm/runtime/weights.h"

namespace lagssm::runtime {

/// A count of channels, padded to whole vectors.
template <typename T>
int64_t padded(int64_t channels) {
  return round_up(channels, cpu::primitives<T>().by_lane.lanes);
}

/// A linear map, laid out for rows whose outputs are padded with zeros.
template <typename T>
class Linear {
 public:
  Linear() = default;

  /// The outputs come in `parts` of equal size, and each is padded.
  explicit Linear(const LinearWeights<T>& weights, int64_t parts = 1) {
    if (weights.bias.empty()) return;
    const int64_t outputs = std::ssize(weights.bias) / parts;
    inputs_ = std::ssize(weights.weight) / std::ssize(weights.bias);
    width_ = parts * padded<T>(outputs);
    weight_ = cpu::Buffer<T>::zeros(inputs_ * width_);
    bias_ = cpu::Buffer<T>::zeros(width_);
    for (int64_t row = 0; row < parts * outputs; ++row) {
      const int64_t column = row / outputs * padded<T>(outputs) + row % outputs;
      bias_[column] = weights.bias[row];
      for (int64_t k = 0; k < inputs_; ++k)
        weight_[k * width_ + column] = weights.weight[row * inputs_ + k];
    }
  }

  /// For padded rows of inputs. A single output would leave most lanes idle, so it is not padded.
  static Linear head(const LinearWeights<T>& weights) {
    if (weights.bias.size() != 1) return Linear(weights);
    Linear own;
    own.inputs_ = std::ssize(weights.weight);
    own.width_ = 1;
    own.weight_ = cpu::Buffer<T>::zeros(padded<T>(own.inputs_));
    std::ranges::copy(weights.weight, own.weight_.data());
    own.bias_ = cpu::Buffer<T>(1);
    own.bias_[0] = weights.bias[0];
    return own;
  }

  int64_t width() const { return width_; }

  /// Rows of `out` lie `width` apart. A row's bits do not depend on how many there are.
  void apply(int64_t rows, cpu::Rows<const T> in, T* out, const T* onto = nullptr) const {
    const cpu::StreamPrimitives<T>& simd = cpu::primitives<T>().stream;
    (width_ == 1 ? simd.map_to_one
                 : simd.map)({rows, inputs_, width_, in, weight_.data(), bias_.data(), out, onto});
  }

 private:
  int64_t inputs_ = 0;
  int64_t width_ = 0;
  cpu::Buffer<T> weight_;  // transposed
  cpu::Buffer<T> bias_;
};

}  // namespace lagssm::runtime
