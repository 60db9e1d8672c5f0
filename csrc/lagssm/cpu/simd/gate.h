// A block's activations in training, each in one pass over memory. They are for float32 alone.
#pragma once

#include "lagssm/cpu/simd/activations.h"
#include "lagssm/cpu/simd/part_vector.h"

namespace lagssm::cpu::LAGSSM_ISA {

/// Calls body(read, write, row, channel) for each vector, of which the last in a row may be
/// partial.
template <typename Body>
LAGSSM_INLINE inline void for_each_vector(int64_t rows, int64_t channels, const Body& body) {
  const int64_t whole = channels / kLanes<float> * kLanes<float>;
  const FirstLanes<float> rest(channels - whole);
  const auto read_rest = [&](const float* from) { return rest.load(from); };
  const auto write_rest = [&](float* to, Vec<float> values) { rest.store(to, values); };
  for (int64_t row = 0; row < rows; ++row) {
    for (int64_t h = 0; h < whole; h += kLanes<float>) body(load<float>, store<float>, row, h);
    if (whole < channels) body(read_rest, write_rest, row, whole);
  }
}

inline void gate(int64_t rows, int64_t channels, const float* mixed, const float* x, float* y) {
  for_each_vector(
      rows, channels,
      [=](const auto& read, const auto& write, int64_t row, int64_t h) LAGSSM_INLINE {
        const float* const value = mixed + 2 * row * channels + h;
        write(y + row * channels + h,
              read(x + row * channels + h) + read(value) * sigmoid(read(value + channels)));
      });
}

inline void gate_backward(int64_t rows, int64_t channels, const float* mixed, const float* grad_y,
                          float* grad_mixed) {
  for_each_vector(rows, channels,
                  [=](const auto& read, const auto& write, int64_t row, int64_t h) LAGSSM_INLINE {
                    const int64_t at = 2 * row * channels + h;
                    const Vec<float> open = sigmoid(read(mixed + at + channels));
                    const Vec<float> grad_value = read(grad_y + row * channels + h) * open;
                    write(grad_mixed + at, grad_value);
                    write(grad_mixed + at + channels, grad_value * read(mixed + at) * (1 - open));
                  });
}

inline void add_each(int64_t count, const float* part, float* sum) {
  for_each_vector(1, count,
                  [=](const auto& read, const auto& write, int64_t, int64_t i)
                      LAGSSM_INLINE { write(sum + i, read(sum + i) + read(part + i)); });
}

inline void tanh_backward(int64_t count, const float* result, const float* grad, float* out) {
  for_each_vector(1, count,
                  [=](const auto& read, const auto& write, int64_t, int64_t i) LAGSSM_INLINE {
                    write(out + i, read(grad + i) * (1 - read(result + i) * read(result + i)));
                  });
}

inline void exp_backward(int64_t count, const float* result, const float* grad, float* out) {
  const Vec<float> largest = decay(splat(-kLargestLogStep));
  for_each_vector(
      1, count, [=](const auto& read, const auto& write, int64_t, int64_t i) LAGSSM_INLINE {
        write(out + i,
              read(result + i) >= largest ? Vec<float>{} : read(grad + i) * read(result + i));
      });
}

}  // namespace lagssm::cpu::LAGSSM_ISA
