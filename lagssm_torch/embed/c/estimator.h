// An estimator, which scores the rows since the last reset, or the last MODEL_ROWS of them.
#pragma once

#include "dense.h"
#include "inputs.h"
#include "names.h"

// It keeps rows, since they take less room than the statistics of every memory would.
typedef struct {
  model_intake intake;
  float rows[MODEL_ROWS][MODEL_FEATURES];
  float scores[MODEL_OUTPUTS];
  long next, count, age;
} model_state;

// Of one readout's outputs above its level.
typedef struct {
  float samples, height, longest_stay, visits, wins, stay;
} model_tally;

static inline void model_count(const float* heights, const float* levels, model_tally* tallies) {
  for (int team = 0; team < MODEL_READOUTS; team += 8) {
    int winner = team;
    for (int i = team; i < team + 8; ++i) {
      model_tally* const tally = tallies + i;
      if (heights[i] > heights[winner]) winner = i;
      if (heights[i] <= levels[i]) {
        tally->stay = 0;
        continue;
      }
      tally->samples += 1;
      tally->height += heights[i] - levels[i];
      if (tally->stay < 1) tally->visits += 1;
      tally->stay += 1;
      if (tally->stay > tally->longest_stay) tally->longest_stay = tally->stay;
    }
    if (heights[winner] >= MODEL_LEAST_WIN) tallies[winner].wins += 1;
  }
}

// Runs one memory over the rows. Returns how many of them were pooled.
static inline float model_pool(const model_state* state, long memory, model_tally* tallies) {
  const long size = MODEL_MEMORY_SIZE;
  const float* const weights = model_memories + memory * MODEL_PADDED(size) * (size + 2);
  const float* const levels = model_readouts + memory * MODEL_READOUTS * (size + 2);
  const long latest = state->count * 4 / 5;
  const long start = model_warm_ups[memory] < latest ? model_warm_ups[memory] : latest;
  float c[1 + MODEL_MEMORY_SIZE];
  float y[MODEL_READOUTS];
  long place = state->count < MODEL_ROWS ? 0 : state->next;
  const float* before = state->rows[place];
  model_clear(c, sizeof(c));
  for (long t = 0; t < state->count; ++t, place = (place + 1) % MODEL_ROWS) {
    const float* const row = state->rows[place];
    const float* const mix = model_mixes + memory * MODEL_FEATURES;
    float u = 0;
    for (int i = 0; i < MODEL_FEATURES; ++i)
      u += mix[i] * (model_sees_differences[memory] ? row[i] - before[i] : row[i]);
    before = row;
    model_advance(weights, MODEL_MEMORY_SIZE, u, c, y);
    if (t < start) continue;
    model_linear(levels + MODEL_READOUTS, MODEL_MEMORY_SIZE, MODEL_READOUTS, c + 1, y);
    model_count(y, levels, tallies);
  }
  return (float)(state->count - start);
}

// Each feature has a unit, and a coefficient for each output in that unit.
static inline void model_score(model_state* state) {
  const short* coefficient = model_coefficients;
  const float* unit = model_units;
  model_sum scores[MODEL_OUTPUTS];
  model_clear(scores, sizeof(scores));
  for (long memory = 0; memory < MODEL_MEMORIES; ++memory) {
    model_tally tallies[MODEL_READOUTS];
    model_clear(tallies, sizeof(tallies));
    const float count = model_pool(state, memory, tallies);
    for (const model_tally* own = tallies; own < tallies + MODEL_READOUTS; ++own) {
      const float features[] = {
          own->samples / count, own->samples > 0 ? own->height / own->samples : 0,
          own->longest_stay / count, own->visits / count, sqrtf(own->wins / count)};
      for (int i = 0; i < 5; ++i) {
        const float feature = features[i] * *unit++;
        for (int j = 0; j < MODEL_OUTPUTS; ++j)
          model_add(scores + j, feature * (float)*coefficient++);
      }
    }
  }
  for (int j = 0; j < MODEL_OUTPUTS; ++j) state->scores[j] = scores[j].value + model_intercepts[j];
}

static inline void model_reset(model_state* state) { model_clear(state, sizeof(*state)); }

// From MODEL_INPUTS floats to MODEL_OUTPUTS. Those are renewed every MODEL_HOP rows. That is all
// the work, so give null `outputs` until you need them.
static inline void model_step(model_state* state, const float* inputs, float* outputs) {
  if (model_take(&state->intake, inputs)) {
    for (int i = 0; i < MODEL_FEATURES; ++i) state->rows[state->next][i] = state->intake.row[i];
    state->next = (state->next + 1) % MODEL_ROWS;
    const int is_filling = state->count < MODEL_ROWS;
    state->count += is_filling;
    const int is_due = state->count == 1 || (is_filling && state->count == MODEL_ROWS);
    state->age = is_due || state->age == MODEL_HOP ? MODEL_HOP : state->age + 1;
  }
  if (!outputs) return;
  if (state->age == MODEL_HOP) {
    model_score(state);
    state->age = 0;
  }
  for (int i = 0; i < MODEL_OUTPUTS; ++i) outputs[i] = state->scores[i];
}
