#pragma once

#include "numbers.h"

// c += (A - I) c + B u, and y = C c + D u. Where a float is too coarse for A, it is in two parts.
static inline void model_recur(const model_block* block, model_sum* state, const float* u,
                               float* y) {
  const float* readout = block->readout;
  for (int channel = 0; channel < MODEL_CHANNELS; ++channel, state += MODEL_SIZE) {
    const long timescale = (long)channel * block->timescales / MODEL_CHANNELS;
    const float* row = block->memory + timescale * MODEL_SIZE * (1 + MODEL_PARTS * MODEL_SIZE);
    float before[MODEL_SIZE];
    MODEL_UNROLL
    for (int i = 0; i < MODEL_SIZE; ++i) before[i] = state[i].value;
    float output = *readout++ * u[channel];
    for (int i = 0; i < MODEL_SIZE; ++i) {
      float change = *row++ * u[channel];
      MODEL_UNROLL
      for (int j = 0; j < MODEL_PARTS * MODEL_SIZE; ++j) change += *row++ * before[j % MODEL_SIZE];
      model_add(state + i, change);
      output += *readout++ * state[i].value;
    }
    y[channel] = output;
  }
}
