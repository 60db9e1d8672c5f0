#pragma once

#include "numbers.h"

// Up to 7.5, these two give tanh(x) within 1e-6 as their ratio.
static inline float model_tanh_above(float x) {
  const float s = x * x;
  return x + x * s * (0.12972941F + s * (3.0021725e-3F + s * 1.1993716e-5F));
}

static inline float model_tanh_below(float x) {
  const float s = x * x;
  return 1 + s * (0.46306227F + s * (2.4023727e-2F + s * (2.4596521e-4F + s * 2.6430022e-7F)));
}
