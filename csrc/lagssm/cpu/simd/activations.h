// In float32 these are within about 3e-7 of their values. In float64 they call the C library.
#pragma once

#include "lagssm/cpu/simd/vector.h"

namespace lagssm::cpu::LAGSSM_ISA {

/// To within `limit` of zero. A NaN stays. On x86 the compiler would compare and blend, which takes
/// twice the instructions.
LAGSSM_INLINE inline Vec<float> clamped(Vec<float> x, float limit) {
#ifdef __AVX2__
  asm("vminps %0, %1, %0" : "+v"(x) : "v"(splat(limit)));
  asm("vmaxps %0, %1, %0" : "+v"(x) : "v"(splat(-limit)));
  return x;
#else
  x = limit < x ? splat(limit) : x;
  return -limit > x ? splat(-limit) : x;
#endif
}

/// exp(-x), as far as float32 is normal.
LAGSSM_INLINE inline Vec<float> decay(Vec<float> x) {
  constexpr float kLimit = 87;
  constexpr float kRounder = 0x1.8p23F + 127;  // a sum with it ends in a biased exponent
  x = clamped(x, kLimit);
  // exp(-x) = 2^n exp(r), with ln 2 in two parts so that r keeps its digits.
  const Vec<float> rounded = kRounder - x * 1.44269504F;
  const Vec<float> n = rounded - kRounder;
  const Vec<float> r = (-x - n * 0.693359375F) + n * 2.12194440e-4F;
  Vec<float> series = splat(1.0F / 5040);
  constexpr float kTaylor[] = {1.0F / 720, 1.0F / 120, 1.0F / 24, 1.0F / 6, 0.5F, 1, 1};
  LAGSSM_UNROLL for (const float term : kTaylor) series = series * r + term;
  return series * reinterpret_cast<Vec<float>>(reinterpret_cast<Vec<uint32_t>>(rounded) << 23);
}

/// A NaN stays.
template <typename V>
LAGSSM_INLINE inline V at_most(V x, float limit) {
  const V most = limit - V{};
  return most < x ? most : x;
}

/// 1 - 2^-x for x from 0 to 126, with its digits kept at a small x.
LAGSSM_INLINE inline Vec<float> forgotten(Vec<float> x) {
  constexpr float kRounder = 0x1.8p23F + 127;
  const Vec<float> rounded = kRounder - x;
  const Vec<float> r = (kRounder - rounded) - x;
  const auto power = reinterpret_cast<Vec<float>>(reinterpret_cast<Vec<uint32_t>>(rounded) << 23);
  Vec<float> series = splat(0.001334114F);  // (2^r - 1) / r, fitted for |r| up to 1/2
  constexpr float kTerms[] = {0.00966565853F, 0.0555046559F, 0.240223637F, 0.693147181F};
  LAGSSM_UNROLL for (const float term : kTerms) series = series * r + term;
  return (1 - power) - (power * r) * series;
}

LAGSSM_INLINE inline Vec<float> sigmoid(Vec<float> x) { return 1 / (1 + decay(x)); }

/// The normal distribution function, by formula 7.1.26 of Abramowitz and Stegun.
LAGSSM_INLINE inline Vec<float> normal_share(Vec<float> x) {
  const Vec<float> t = 1 / (1 + (0.3275911F * 0.70710678F) * (x < 0 ? -x : x));
  Vec<float> series = splat(1.061405429F / 2);
  constexpr float kTerms[] = {-1.453152027F, 1.421413741F, -0.284496736F, 0.254829592F};
  LAGSSM_UNROLL for (const float term : kTerms) series = series * t + term / 2;
  const Vec<float> tail = series * t * decay(0.5F * x * x);
  return x < 0 ? tail : 1 - tail;
}

/// A ratio of polynomials, fitted for the least relative error up to the limit.
LAGSSM_INLINE inline Vec<float> tanh(Vec<float> x) {
  constexpr float kLimit = 8.5F;  // beyond it, tanh is 1 to within rounding
  x = clamped(x, kLimit);
  const Vec<float> square = x * x;
  Vec<float> above = splat(1.43330308e-08F);
  Vec<float> below = splat(8.17189061e-07F);
  constexpr float kAbove[] = {2.12993891e-05F, 0.00353707885F, 0.134158596F, 1};
  constexpr float kBelow[] = {0.000335377292F, 0.026034493F, 0.467491865F, 1};
  LAGSSM_UNROLL for (const float term : kAbove) above = above * square + term;
  LAGSSM_UNROLL for (const float term : kBelow) below = below * square + term;
  return x * above / below;
}

inline Vec<double> tanh(Vec<double> x) {
  for (int lane = 0; lane < kLanes<double>; ++lane) x[lane] = __builtin_tanh(x[lane]);
  return x;
}

inline Vec<double> decay(Vec<double> x) {
  for (int lane = 0; lane < kLanes<double>; ++lane) x[lane] = __builtin_exp(-x[lane]);
  return x;
}

inline Vec<double> forgotten(Vec<double> x) {
  for (int lane = 0; lane < kLanes<double>; ++lane)
    x[lane] = -__builtin_expm1(-x[lane] * __builtin_log(2.0));
  return x;
}

inline Vec<double> sigmoid(Vec<double> x) {
  for (int lane = 0; lane < kLanes<double>; ++lane) x[lane] = 1 / (1 + __builtin_exp(-x[lane]));
  return x;
}

inline Vec<double> normal_share(Vec<double> x) {
  for (int lane = 0; lane < kLanes<double>; ++lane)
    x[lane] = __builtin_erfc(-x[lane] / __builtin_sqrt(2.0)) / 2;
  return x;
}

}  // namespace lagssm::cpu::LAGSSM_ISA
