#pragma once

#include "numbers.h"
#include "weights.h"
#if MODEL_HAS_ADAPTIVE
#include "adaptive.h"
#endif
#if MODEL_HAS_FIXED
#include "fixed.h"
#endif
#if MODEL_HAS_GATED
#include "norm.h"
#endif
#if MODEL_HAS_TANH
#include "tanh.h"
#endif

// Changes `x` in place.
static inline void model_through(const model_block* block, model_sum* state, float* x) {
  const float* u = x;
  float y[MODEL_PADDED(MODEL_CHANNELS)];
#if MODEL_HAS_GATED
  float gates[MODEL_PADDED(2 * MODEL_CHANNELS)];
  if (block->norm) {
    model_normalise(block->norm, MODEL_CHANNELS, x, gates);
    u = gates;
  }
#endif
#if MODEL_HAS_ADAPTIVE
  if (block->step_map) {
    model_linear(block->step_map, MODEL_CHANNELS, MODEL_CHANNELS, u, y);
    model_adapt(block->readout, state, u, y);
  }
#endif
#if MODEL_HAS_FIXED
  if (!block->step_map) model_recur(block, state, u, y);
#endif
#if MODEL_HAS_BARE
  for (int i = 0; !block->mix && i < MODEL_CHANNELS; ++i) x[i] = y[i];
#endif
#if MODEL_HAS_GATED
  if (block->norm) {
    for (int i = 0; i < MODEL_CHANNELS; ++i) y[i] *= 0.5F + 0.5F * erff(0.70710678F * y[i]);
    model_linear(block->mix, MODEL_CHANNELS, 2 * MODEL_CHANNELS, y, gates);
    for (int i = 0; i < MODEL_CHANNELS; ++i)
      x[i] += gates[i] / (1 + expf(-gates[MODEL_CHANNELS + i]));
  }
#endif
#if MODEL_HAS_TANH
  if (block->mix && !block->norm) {
    float mixed[MODEL_PADDED(MODEL_CHANNELS)];
    for (int i = 0; i < MODEL_CHANNELS; ++i) {
      const float near = fabsf(y[i]) < 7.5F ? y[i] : y[i] < 0 ? -7.5F : 7.5F;
      y[i] = model_tanh_above(near) / model_tanh_below(near);
    }
    model_linear(block->mix, MODEL_CHANNELS, MODEL_CHANNELS, y, mixed);
    MODEL_UNROLL
    for (int i = 0; i < MODEL_CHANNELS; ++i) x[i] += mixed[i];
  }
#endif
}
