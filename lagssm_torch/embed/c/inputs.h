#pragma once

#include "numbers.h"
#include "weights.h"
#if MODEL_HAS_BANDS
#include "bands.h"
#endif

typedef struct {
#if MODEL_HAS_BANDS
  model_ear ear;
#endif
  float row[MODEL_FEATURES];
} model_intake;

// Returns whether the sample brought a new row. A value that is NaN, or absurd, is the one before.
static inline int model_take(model_intake* intake, const float* sample) {
#if MODEL_HAS_BANDS
  float frame[MODEL_FEATURES];
  if (!model_hear(&intake->ear, *sample, frame)) return 0;
  sample = frame;
#endif
  for (int i = 0; i < MODEL_FEATURES; ++i) {
    const float value = (sample[i] - model_centers[i]) * model_scales[i];
    if (fabsf(value) <= MODEL_REACH) intake->row[i] = value;
  }
  return 1;
}
