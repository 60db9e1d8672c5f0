#pragma once

#include "numbers.h"

// c += (A - I) c + B u for one memory, whose weights are those of a linear map from u and c.
// `state` has room for u before c. Returns where the weights end.
static inline const float* model_advance(const float* weights, int size, float u, float* state,
                                         float* scratch) {
  state[0] = u;
  weights = model_linear(weights, 1 + size, size, state, scratch);
  for (int i = 0; i < size; ++i) state[1 + i] += scratch[i];
  return weights;
}
