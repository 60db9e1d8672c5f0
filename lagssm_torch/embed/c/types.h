#pragma once

#include "sizes.h"

// A sum that keeps its rounding error, so that a slow memory does not stall in single precision.
typedef struct {
  float value, error;
} model_sum;

// Pointers are null for the parts that a block lacks.
typedef struct {
  const float* memory;    // for each timescale and state: B, and then a row of A - I
  const float* readout;   // for each channel: D, and then C
  const float* norm;      // a gated block's
  const float* step_map;  // an adaptive block's, which gives log2(16 / step)
  const float* mix;
  int timescales;
} model_block;
