// The end of a block, x + value sigmoid(gate), in one pass over memory. It is for float32 alone.
#pragma once

#include "lagssm/cpu/simd/vector.h"

namespace lagssm::cpu::LAGSSM_ISA {

/// Within about 2e-7 of its value, as far as float32 is normal.
LAGSSM_INLINE inline Vec<float> sigmoid(Vec<float> x) {
  constexpr float kLimit = 87;
  constexpr float kRounder = 0x1.8p23F + 127;  // a sum with it ends in a biased exponent
  x = x > kLimit ? splat(kLimit) : x;
  x = x < -kLimit ? splat(-kLimit) : x;
  // exp(-x) = 2^n exp(r), with ln 2 in two parts so that r keeps its digits.
  const Vec<float> rounded = kRounder - x * 1.44269504F;
  const Vec<float> n = rounded - kRounder;
  const Vec<float> r = (-x - n * 0.693359375F) + n * 2.12194440e-4F;
  Vec<float> series = splat(1.0F / 5040);
  constexpr float kTaylor[] = {1.0F / 720, 1.0F / 120, 1.0F / 24, 1.0F / 6, 0.5F, 1, 1};
  LAGSSM_UNROLL for (const float term : kTaylor) series = series * r + term;
  const auto scale = reinterpret_cast<Vec<float>>(reinterpret_cast<Vec<uint32_t>>(rounded) << 23);
  return 1 / (1 + series * scale);
}

/// Calls body(read, write, row, channel) for each vector, of which the last in a row may be
/// partial.
template <typename Body>
LAGSSM_INLINE inline void for_each_vector(int64_t rows, int64_t channels, const Body& body) {
  const int64_t whole = channels / kLanes<float> * kLanes<float>;
  const auto read_rest = [&](const float* from) {
    Vec<float> values{};
    for (int64_t lane = 0; lane < channels - whole; ++lane) values[lane] = from[lane];
    return values;
  };
  const auto write_rest = [&](float* to, Vec<float> values) {
    for (int64_t lane = 0; lane < channels - whole; ++lane) to[lane] = values[lane];
  };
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

}  // namespace lagssm::cpu::LAGSSM_ISA
