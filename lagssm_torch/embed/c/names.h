#pragma once

#include "numbers.h"
#include "weights.h"

#if MODEL_HAS_NAMES
// In UTF-8.
static inline const char* model_input_name(int input) { return model_input_names[input]; }

#endif
#if MODEL_HAS_CLASSES
// In UTF-8.
static inline const char* model_class_name(int output) { return model_class_names[output]; }

// The class with the highest score.
static inline int model_best(const float* outputs) {
  int best = 0;
  for (int i = 1; i < MODEL_OUTPUTS; ++i) best = outputs[i] > outputs[best] ? i : best;
  return best;
}

static inline float model_probability(const float* outputs, int output) {
  float total = 0;
  for (int i = 0; i < MODEL_OUTPUTS; ++i) total += expf(outputs[i] - outputs[output]);
  return 1 / total;
}
#endif
