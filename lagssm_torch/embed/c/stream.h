// A model that gives outputs for each sample, from its past alone.
#pragma once

#include "blocks.h"
#include "inputs.h"
#include "names.h"

typedef struct {
  model_intake intake;
  model_sum states[MODEL_BLOCKS][MODEL_CHANNELS * MODEL_STATES];
} model_state;

#if MODEL_HAS_LIMITS
// Unchanged up to the limit, and then bending smoothly toward a quarter more. 0 is no limit.
static inline float model_limited(float value, float limit) {
  const float excess = fabsf(value) - limit;
  if (limit <= 0 || excess <= 0) return value;
  return (value < 0 ? -1.0F : 1.0F) * (limit + 1 / (1 / excess + 4 / limit));
}

#endif
static inline void model_reset(model_state* state) { model_clear(state, sizeof(*state)); }

// From MODEL_INPUTS floats to MODEL_OUTPUTS. `outputs` may be null.
static inline void model_step(model_state* state, const float* inputs, float* outputs) {
  float x[MODEL_PADDED(MODEL_CHANNELS)];
  const float* row = state->intake.row;
  model_take(&state->intake, inputs);
#if MODEL_HAS_LIMITS
  float bounded[MODEL_FEATURES];
  for (int i = 0; i < MODEL_SOUNDS; ++i) bounded[i] = model_limited(row[i], MODEL_INPUT_LIMIT);
  const float* range = model_knob_ranges;
  for (int i = MODEL_SOUNDS; i < MODEL_FEATURES; ++i, range += 2)
    bounded[i] = row[i] < range[0] ? range[0] : row[i] > range[1] ? range[1] : row[i];
  row = bounded;
#endif
#if MODEL_HAS_ENDS
  model_linear(model_encoder, MODEL_FEATURES, MODEL_CHANNELS, row, x);
#else
  for (int i = 0; i < MODEL_CHANNELS; ++i) x[i] = row[i];
#endif
  for (int i = 0; i < MODEL_BLOCKS; ++i) model_through(model_blocks + i, state->states[i], x);
  if (!outputs) return;
#if MODEL_HAS_ENDS
  float y[MODEL_PADDED(MODEL_OUTPUTS)];
  model_linear(model_head, MODEL_CHANNELS, MODEL_OUTPUTS, x, y);
#else
  const float* const y = x;
#endif
#if MODEL_HAS_LIMITS
  for (int i = 0; i < MODEL_OUTPUTS; ++i) outputs[i] = model_limited(y[i], MODEL_OUTPUT_LIMIT);
#else
  for (int i = 0; i < MODEL_OUTPUTS; ++i) outputs[i] = y[i];
#endif
}
