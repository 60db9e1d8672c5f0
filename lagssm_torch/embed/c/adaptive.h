#pragma once

#include "tanh.h"
#include "weights.h"

// p = 1 - exp(-d), for d = 16 / 2^halvings. With t = tanh(d / 2), that is 2 t / (1 + t).
static inline float model_share_replaced(float halvings) {
  if (!(fabsf(halvings - 18) < 17.875F)) return halvings < 18 ? 1.0F : 0.0F;
  const int whole = (int)halvings;
  const float f = halvings - (float)whole;
  const float shrunk =
      1 + f * (-0.6931437F +
               f * (0.24018013F + f * (-0.05529735F + f * (0.009205786F - f * 0.0009448983F))));
  const float half = model_half_steps[whole] * shrunk;
  const float above = model_tanh_above(half);
  return (above + above) / (model_tanh_below(half) + above);
}

// LegS in the Bernstein basis: b[i] - u becomes (1 - p)^(i + 1) times its Taylor shift by p. This
// finds the change in b, which keeps its digits when p is small. `y` brings the steps.
static inline void model_adapt(const float* readout, model_sum* state, const float* u, float* y) {
  for (int channel = 0; channel < MODEL_CHANNELS; ++channel, state += MODEL_ADAPTIVE_SIZE) {
    const float p = model_share_replaced(y[channel]);
    float gaps[MODEL_ADAPTIVE_SIZE];
    float shifts[MODEL_ADAPTIVE_SIZE];
    MODEL_UNROLL
    for (int i = 0; i < MODEL_ADAPTIVE_SIZE; ++i) {
      gaps[i] = state[i].value - u[channel];
      shifts[i] = state[i].error;
    }
    float output = *readout++ * u[channel];
    float lost = p;
    MODEL_UNROLL
    for (int first = 0; first < MODEL_ADAPTIVE_SIZE; ++first) {
      MODEL_UNROLL
      for (int i = MODEL_ADAPTIVE_SIZE - 2; i >= first; --i)
        shifts[i] += p * (gaps[i + 1] + shifts[i + 1]);
      model_move(state + first, shifts[first] - lost * (gaps[first] + shifts[first]));
      lost += p * (1 - lost);
      output += *readout++ * state[first].value;
    }
    y[channel] = output;
  }
}
