#pragma once

#include <math.h>

#include "types.h"

#if defined(__GNUC__) && __GNUC__ >= 8
#define MODEL_UNROLL _Pragma("GCC unroll 24")
#else
#define MODEL_UNROLL
#endif

// Linear maps write their outputs in whole groups, whose sums stay in registers.
#define MODEL_PADDED(count) (((count) + MODEL_GROUP - 1L) / MODEL_GROUP * MODEL_GROUP)

// `change` includes the sum's error.
static inline void model_move(model_sum* sum, float change) {
  const float before = sum->value;
  sum->value = before + change;
  sum->error = change - (sum->value - before);
}

static inline void model_add(model_sum* sum, float term) { model_move(sum, term + sum->error); }

// Each group has its biases, and then its weights for each input. Returns where the weights end.
static inline const float* model_linear(const float* weights, int inputs, int outputs,
                                        const float* x, float* y) {
  const float* const last = y + outputs;
  do {
    const float* input = x;
    float sums[MODEL_GROUP];
    MODEL_UNROLL
    for (int i = 0; i < MODEL_GROUP; ++i) sums[i] = *weights++;
    do {
      const float value = *input++;
      MODEL_UNROLL
      for (int i = 0; i < MODEL_GROUP; ++i) sums[i] += *weights++ * value;
    } while (input != x + inputs);
    MODEL_UNROLL
    for (int i = 0; i < MODEL_GROUP; ++i) *y++ = sums[i];
  } while (y < last);
  return weights;
}

static inline void model_clear(void* memory, unsigned long bytes) {
  for (unsigned long i = 0; i < bytes; ++i) ((unsigned char*)memory)[i] = 0;
}
