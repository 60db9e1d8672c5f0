// A network that scores a whole series: all the samples since the last reset.
#pragma once

#include "blocks.h"
#include "inputs.h"
#include "names.h"
#include "norm.h"
#if MODEL_HAS_FRONT
#include "dense.h"
#endif

typedef struct {
  model_sum states[MODEL_BLOCKS][MODEL_CHANNELS * MODEL_STATES];
  model_sum totals[MODEL_SEGMENTS][MODEL_CHANNELS];
  float counts[MODEL_SEGMENTS];
  long rows;
#if MODEL_HAS_POOL
  float pooled[MODEL_CHANNELS];
  long waiting;
#endif
} model_body;

typedef struct {
  model_intake intake;
  model_body body;
#if MODEL_HAS_FRONT
  float front[MODEL_FEATURES * (1 + MODEL_FRONT_SIZE)];
  long unread;
#endif
} model_state;

static inline void model_gather(model_body* body, int first, float* x) {
  const long segment = body->rows * MODEL_SEGMENTS / MODEL_SEGMENT_ROWS;
  for (int i = first; i < MODEL_BLOCKS; ++i) model_through(model_blocks + i, body->states[i], x);
  for (int i = 0; i < MODEL_CHANNELS; ++i) model_add(&body->totals[segment][i], x[i]);
  body->counts[segment] += 1;
  body->rows += body->rows + 1 < MODEL_SEGMENT_ROWS;
}

#if MODEL_HAS_POOL
static inline void model_drain(model_body* body) {
  model_gather(body, 1, body->pooled);
  model_clear(body->pooled, sizeof(body->pooled));
  body->waiting = 0;
}

#endif
static inline void model_feed(model_body* body, const float* row, int width) {
  float x[MODEL_PADDED(MODEL_CHANNELS)];
  model_linear(model_encoder, width, MODEL_CHANNELS, row, x);
#if MODEL_HAS_POOL
  model_through(model_blocks, body->states[0], x);
  for (int i = 0; i < MODEL_CHANNELS; ++i) body->pooled[i] += x[i] / MODEL_POOL;
  if (++body->waiting == MODEL_POOL) model_drain(body);
#else
  model_gather(body, 0, x);
#endif
}

static inline void model_score(const model_body* body, float* outputs) {
  float means[MODEL_SEGMENTS * MODEL_CHANNELS];
  float scores[MODEL_PADDED(MODEL_OUTPUTS)];
  for (int i = 0; i < MODEL_SEGMENTS * MODEL_CHANNELS; ++i) {
    const float count = body->counts[i / MODEL_CHANNELS];
    means[i] = count > 0 ? body->totals[i / MODEL_CHANNELS][i % MODEL_CHANNELS].value / count : 0;
  }
  model_normalise(model_last_norm, MODEL_SEGMENTS * MODEL_CHANNELS, means, means);
  model_linear(model_head, MODEL_SEGMENTS * MODEL_CHANNELS, MODEL_OUTPUTS, means, scores);
  for (int i = 0; i < MODEL_OUTPUTS; ++i) outputs[i] = scores[i];
}

static inline void model_reset(model_state* state) { model_clear(state, sizeof(*state)); }

// From MODEL_INPUTS floats to MODEL_OUTPUTS scores. Null `outputs` spare the work of scoring.
static inline void model_step(model_state* state, const float* inputs, float* outputs) {
  if (model_take(&state->intake, inputs)) {
#if MODEL_HAS_FRONT
    float scratch[MODEL_PADDED(MODEL_FRONT_SIZE)];
    float* own = state->front;
    for (int i = 0; i < MODEL_FEATURES; ++i, own += 1 + MODEL_FRONT_SIZE)
      model_advance(model_front, MODEL_FRONT_SIZE, state->intake.row[i], own, scratch);
    if (++state->unread == MODEL_STRIDE) {
      model_feed(&state->body, state->front, MODEL_FEATURES * (1 + MODEL_FRONT_SIZE));
      state->unread = 0;
    }
#else
    model_feed(&state->body, state->intake.row, MODEL_FEATURES);
#endif
  }
  if (!outputs) return;
#if MODEL_HAS_FRONT || MODEL_HAS_POOL
  model_body ended = state->body;  // the series may yet go on
#if MODEL_HAS_FRONT
  if (state->unread) model_feed(&ended, state->front, MODEL_FEATURES * (1 + MODEL_FRONT_SIZE));
#endif
#if MODEL_HAS_POOL
  if (ended.waiting) model_drain(&ended);
#endif
  model_score(&ended, outputs);
#else
  model_score(&state->body, outputs);
#endif
}
