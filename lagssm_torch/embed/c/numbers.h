#pragma once

#include <math.h>

#include "types.h"

#if defined(__GNUC__) && __GNUC__ >= 8
#define MODEL_UNROLL _Pragma("GCC unroll 8")
#else
#define MODEL_UNROLL
#endif

// Linear maps write their outputs in whole groups of eight.
#define MODEL_PADDED(count) (((count) + 7) / 8 * 8)

static inline void model_add(model_sum* sum, float term) {
  const float before = sum->value;
  term += sum->error;
  sum->value = before + term;
  sum->error = term - (sum->value - before);
}

// Each group has its biases, and then its weights for each input. Returns where the weights end.
static inline const float* model_linear(const float* weights, int inputs, int outputs,
                                        const float* x, float* y) {
  const float* const last = y + outputs;
  do {
    const float* input = x;
    float sums[8];
    MODEL_UNROLL
    for (int i = 0; i < 8; ++i) sums[i] = *weights++;
    do {
      const float value = *input++;
      MODEL_UNROLL
      for (int i = 0; i < 8; ++i) sums[i] += *weights++ * value;
    } while (input != x + inputs);
    MODEL_UNROLL
    for (int i = 0; i < 8; ++i) *y++ = sums[i];
  } while (y < last);
  return weights;
}

static inline void model_clear(void* memory, unsigned long bytes) {
  for (unsigned long i = 0; i < bytes; ++i) ((unsigned char*)memory)[i] = 0;
}
