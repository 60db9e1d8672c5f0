#pragma once

#include "numbers.h"

// LayerNorm. It has its epsilon, and then each channel's weight and bias. `y` may be `x`.
static inline void model_normalise(const float* norm, int count, const float* x, float* y) {
  float mean = 0;
  float squares = 0;
  for (int i = 0; i < count; ++i) mean += x[i];
  mean /= (float)count;
  for (int i = 0; i < count; ++i) squares += (x[i] - mean) * (x[i] - mean);
  const float scale = 1 / sqrtf(squares / (float)count + *norm++);
  for (int i = 0; i < count; ++i, norm += 2) y[i] = (x[i] - mean) * scale * norm[0] + norm[1];
}
