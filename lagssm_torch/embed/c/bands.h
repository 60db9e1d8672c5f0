#pragma once

#include "dense.h"
#include "weights.h"

typedef struct {
  float states[MODEL_FEATURES][1 + MODEL_BAND_SIZE];
  float held, loudest;
  long phase;
} model_ear;

// At the end of a frame, it returns 1 with the log energy of each band, by the loudest so far.
static inline int model_hear(model_ear* ear, float sample, float* frame) {
  const float* weights = model_bands;
  float scratch[MODEL_PADDED(MODEL_BAND_SIZE)];
  const float before = ear->held;
  if (fabsf(sample) < 1e12F) ear->held = sample;
  const float u = ear->held - MODEL_EMPHASIS * before;
  for (int band = 0; band < MODEL_FEATURES; ++band)
    weights = model_advance(weights, MODEL_BAND_SIZE, u, ear->states[band], scratch);
  ear->phase += MODEL_FRAME_RATE;
  if (ear->phase < MODEL_SAMPLE_RATE) return 0;
  ear->phase -= MODEL_SAMPLE_RATE;
  for (int band = 0; band < MODEL_FEATURES; ++band) {
    const float* const state = ear->states[band];
    frame[band] = MODEL_SILENCE;
    for (int i = 1; i <= MODEL_BAND_SIZE; ++i) frame[band] += state[i] * state[i];
    if (frame[band] > ear->loudest) ear->loudest = frame[band];
  }
  for (int band = 0; band < MODEL_FEATURES; ++band)
    frame[band] = logf(frame[band] / ear->loudest + MODEL_FLOOR) / 3 + 2;
  float below = 0;
  for (int band = 0; band < MODEL_FEATURES; ++band) {  // each is averaged with its neighbours
    const int has_above = band + 1 < MODEL_FEATURES;
    const float sum = below + frame[band] + (has_above ? frame[band + 1] : 0);
    below = frame[band];
    frame[band] = sum / (float)(1 + (band > 0) + has_above);
  }
  return 1;
}
