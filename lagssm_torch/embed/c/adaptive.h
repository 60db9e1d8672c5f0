#pragma once

#include "tanh.h"

// p = 1 - exp(-d), from the base 2 logarithm of d / 2. With t = tanh(d / 2), that is 2 t / (1 + t).
static inline float model_share_replaced(float power) {
  static const float scales[] = {
      1.0F / 0x40000000, 1.0F / 0x20000000, 1.0F / 0x10000000, 1.0F / 0x8000000, 1.0F / 0x4000000,
      1.0F / 0x2000000, 1.0F / 0x1000000, 1.0F / 0x800000, 1.0F / 0x400000, 1.0F / 0x200000,
      1.0F / 0x100000, 1.0F / 0x80000, 1.0F / 0x40000, 1.0F / 0x20000, 1.0F / 0x10000,
      1.0F / 0x8000, 1.0F / 0x4000, 1.0F / 0x2000, 1.0F / 0x1000, 1.0F / 0x800, 1.0F / 0x400,
      1.0F / 0x200, 1.0F / 0x100, 1.0F / 0x80, 1.0F / 0x40, 1.0F / 0x20, 1.0F / 0x10, 1.0F / 8,
      1.0F / 4, 1.0F / 2, 1, 2, 4};
  if (!(power > -30)) return 0;
  if (power > 2.875F) return 1;
  const int whole = (int)(power + 30);
  const float f = power - (float)(whole - 30);
  const float grown =
      1 + f * (0.69315131F +
               f * (0.24016444F + f * (0.05579994F + f * (0.009017F + f * 0.00186715F))));
  const float half = scales[whole] * grown;
  const float above = model_tanh_above(half);
  return (above + above) / (model_tanh_below(half) + above);
}

// LegS in the Bernstein basis, where a step is de Casteljau's subdivision. `y` brings the steps.
static inline void model_adapt(const float* readout, model_sum* state, const float* u, float* y) {
  for (int channel = 0; channel < MODEL_CHANNELS; ++channel, state += MODEL_ADAPTIVE_SIZE) {
    const float p = model_share_replaced(y[channel]);
    float moved[MODEL_ADAPTIVE_SIZE + 1];
    float changes[MODEL_ADAPTIVE_SIZE];
    MODEL_UNROLL
    for (int i = 0; i < MODEL_ADAPTIVE_SIZE; ++i) moved[i] = state[i].value;
    moved[MODEL_ADAPTIVE_SIZE] = u[channel];
    float output = *readout++ * u[channel];
    MODEL_UNROLL
    for (int first = 0; first < MODEL_ADAPTIVE_SIZE; ++first) {
      MODEL_UNROLL
      for (int i = MODEL_ADAPTIVE_SIZE - 1; i >= first; --i) {
        const float change = p * (moved[i + 1] - moved[i]);
        changes[i] = first ? changes[i] + change : change;
        moved[i] += change;
      }
      model_add(state + first, changes[first]);
      output += *readout++ * state[first].value;
    }
    y[channel] = output;
  }
}
