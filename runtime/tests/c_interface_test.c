/* The C interface, from C, against answers from a float64 loop. In tests/fixtures, each
 * runtime-N/write.py made the models and the answers. */
#include <fixtures.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "lagssm/runtime.h"

enum { kFrames = 200, kInputs = 2, kOutputs = 3, kMostStates = 1024 };

static int failures = 0;

static int expect(int holds, const char* text, int line) {
  if (!holds) printf("line %d failed: %s\n", line, text);
  failures += !holds;
  return holds;
}

#define EXPECT(condition) expect(condition, #condition, __LINE__)

typedef struct {
  float input[kFrames * kInputs];
  float at_44100[kFrames * kOutputs];
  float at_48000[kFrames * kOutputs];
  float from_rest[kFrames * kOutputs]; /* at 44100, with the first frame held before */
} Answers;

static int is_close(const float* actual, const float* expected, size_t frames) {
  float largest = 0;
  for (size_t i = 0; i < frames * kOutputs; ++i) largest = fmaxf(largest, fabsf(expected[i]));
  for (size_t i = 0; i < frames * kOutputs; ++i) {
    if (!(fabsf(actual[i] - expected[i]) < 2e-5F * largest)) return 0;
  }
  return 1;
}

static int are_equal(const float* a, const float* b, size_t count) {
  while (count > 0 && a[count - 1] == b[count - 1]) --count;
  return count == 0;
}

/* In pieces of uneven sizes. */
static const float* outputs_of(lagssm_stream* stream, const float* input, size_t frames) {
  static float output[kFrames * kOutputs];
  for (size_t done = 0, piece = 1; done < frames; done += piece, piece = piece * 7 % 41) {
    const size_t count = piece < frames - done ? piece : frames - done;
    EXPECT(lagssm_stream_process(stream, input + done * kInputs, output + done * kOutputs, count) ==
           LAGSSM_OK);
  }
  return output;
}

static void test_outputs(lagssm_stream* stream, const Answers* answers) {
  float whole[kFrames * kOutputs];
  EXPECT(lagssm_stream_process(stream, answers->input, whole, kFrames) == LAGSSM_OK);
  EXPECT(is_close(whole, answers->at_44100, kFrames));
  EXPECT(lagssm_stream_reset(stream) == LAGSSM_OK);
  EXPECT(
      are_equal(outputs_of(stream, answers->input, kFrames), whole, sizeof(whole) / sizeof(float)));
  EXPECT(lagssm_stream_settle(stream, answers->input) == LAGSSM_OK);
  EXPECT(is_close(outputs_of(stream, answers->input, kFrames), answers->from_rest, kFrames));
}

/* A second stream, in memory of ours at an odd address, takes over from the first. */
static void test_state(const lagssm_model* model, lagssm_stream* first, const Answers* answers) {
  const size_t cut = 77;
  const size_t bytes = lagssm_stream_bytes(model);
  const size_t count = lagssm_state_size(model);
  float state[kMostStates];
  char* const memory = malloc(bytes + 1);
  lagssm_error error;
  EXPECT(lagssm_stream_create(model, memory + 1, bytes - 1, &error) == NULL);
  EXPECT(error.status == LAGSSM_BAD_ARGUMENT && strstr(error.message, "needs") != NULL);
  lagssm_stream* const second = lagssm_stream_create(model, memory + 1, bytes, &error);
  EXPECT(error.status == LAGSSM_OK && count <= kMostStates);
  lagssm_stream_reset(first);
  outputs_of(first, answers->input, cut);
  outputs_of(second, answers->input, 11);
  EXPECT(lagssm_stream_get_state(first, state, count) == LAGSSM_OK);
  EXPECT(lagssm_stream_set_state(second, state, count) == LAGSSM_OK);
  EXPECT(lagssm_stream_set_state(second, state, count - 1) == LAGSSM_BAD_ARGUMENT);
  EXPECT(is_close(outputs_of(second, answers->input + cut * kInputs, kFrames - cut),
                  answers->at_44100 + cut * kOutputs, kFrames - cut));
  lagssm_stream_destroy(second);
  free(memory);
}

static void test_misuse(lagssm_stream* stream) {
  float samples[16] = {0};
  EXPECT(lagssm_stream_process(stream, NULL, NULL, 0) == LAGSSM_OK);
  EXPECT(lagssm_stream_process(stream, NULL, samples, 1) == LAGSSM_BAD_ARGUMENT);
  EXPECT(lagssm_stream_process(stream, samples, NULL, 1) == LAGSSM_BAD_ARGUMENT);
  EXPECT(lagssm_stream_process(stream, samples, samples, 2) == LAGSSM_BAD_ARGUMENT);
  EXPECT(lagssm_stream_process(stream, samples, samples + 8, (size_t)-1) == LAGSSM_BAD_ARGUMENT);
  EXPECT(lagssm_stream_process(NULL, samples, samples + 8, 1) == LAGSSM_BAD_ARGUMENT);
  EXPECT(lagssm_stream_get_state(stream, NULL, 0) == LAGSSM_BAD_ARGUMENT);
  EXPECT(lagssm_stream_reset(NULL) == LAGSSM_BAD_ARGUMENT);
  EXPECT(lagssm_stream_settle(NULL, NULL) == LAGSSM_BAD_ARGUMENT);
  EXPECT(lagssm_stream_create(NULL, NULL, 0, NULL) == NULL && lagssm_stream_bytes(NULL) == 0);
  lagssm_stream_destroy(NULL);
  lagssm_model_destroy(NULL);
}

static void test_model(const unsigned char* file, size_t size, const unsigned char* floats) {
  Answers answers;
  memcpy(&answers, floats, sizeof(answers));
  lagssm_error error;
  lagssm_model* model = lagssm_model_load(file, size, 0, &error);
  if (!EXPECT(model != NULL)) {
    puts(error.message);
    return;
  }
  EXPECT(lagssm_model_inputs(model) == kInputs && lagssm_model_outputs(model) == kOutputs);
  lagssm_stream* stream = lagssm_stream_create(model, NULL, 0, NULL);
  test_outputs(stream, &answers);
  test_state(model, stream, &answers);
  test_misuse(stream);
  lagssm_stream_destroy(stream);
  lagssm_model_destroy(model);

  model = lagssm_model_load(file, size, 48000, NULL);
  EXPECT(lagssm_model_trained_rate(model) == 44100);
  stream = lagssm_stream_create(model, NULL, 0, NULL);
  EXPECT(is_close(outputs_of(stream, answers.input, kFrames), answers.at_48000, kFrames));
  lagssm_stream_destroy(stream);
  lagssm_model_destroy(model);
}

static void test_about(void) {
  lagssm_model* model = lagssm_model_load(knobs_lagssm, sizeof(knobs_lagssm), 0, NULL);
  const lagssm_about* about = lagssm_model_about(model);
  EXPECT(strcmp(about->name, "Cr\303\250me") == 0 && about->knob_count == 1);
  EXPECT(strcmp(about->knobs->name, "gain") == 0 && about->knobs->least == -1);
  EXPECT(about->level == -20 && about->loudness == -12 && about->delay == 3);
  lagssm_model_destroy(model);
  model = lagssm_model_load(exact_lagssm, sizeof(exact_lagssm), 0, NULL);
  about = lagssm_model_about(model);
  EXPECT(about->name[0] == 0 && about->knob_count == 0 && lagssm_model_latency(model) == 0);
  lagssm_model_destroy(model);
}

/* Each run gives the same in pieces as whole, and a sample that is no number is the one before. */
static void test_oversampled(int factor) {
  Answers answers;
  float whole[kFrames * kOutputs];
  memcpy(&answers, exact_floats, sizeof(answers));
  lagssm_model* const model =
      lagssm_model_load_oversampled(exact_lagssm, sizeof(exact_lagssm), 0, factor, NULL);
  lagssm_stream* const stream = lagssm_stream_create(model, NULL, 0, NULL);
  EXPECT(lagssm_model_latency(model) == (factor > 1 ? 63 : 0));
  answers.input[50] = answers.input[50 - kInputs];
  lagssm_stream_process(stream, answers.input, whole, kFrames);
  lagssm_stream_reset(stream);
  answers.input[50] = NAN;
  EXPECT(is_close(outputs_of(stream, answers.input, kFrames), whole, kFrames));
  lagssm_stream_destroy(stream);
  lagssm_model_destroy(model);
}

static int is_refused(const void* file, size_t size, double rate, lagssm_status status,
                      const char* words) {
  lagssm_error error;
  lagssm_model* const model = lagssm_model_load(file, size, rate, &error);
  lagssm_model_destroy(model);
  return model == NULL && error.status == status && strstr(error.message, words) != NULL;
}

static void test_bad_files(void) {
  enum { kSize = sizeof(exact_lagssm), kHeader = 24 };
  static unsigned char file[kSize + 1];
  memcpy(file, exact_lagssm, kSize);
  for (size_t size = 0; size < kSize; ++size)
    EXPECT(is_refused(file, size, 0, LAGSSM_TRUNCATED, "cut short"));
  EXPECT(is_refused(file, kSize + 1, 0, LAGSSM_DAMAGED, "expected only"));
  for (size_t i = 0; i < kSize; ++i) {
    file[i] ^= 1U << i % 8;
    EXPECT(i < kHeader ? lagssm_model_load(file, kSize, 0, NULL) == NULL
                       : is_refused(file, kSize, 0, LAGSSM_DAMAGED, "checksum"));
    file[i] = exact_lagssm[i];
  }
  file[21] = 1;
  EXPECT(is_refused(file, kSize, 0, LAGSSM_TOO_LARGE, "too large"));
  file[8] = 3;
  EXPECT(is_refused(file, kSize, 0, LAGSSM_TOO_NEW, "version 3"));
  EXPECT(is_refused("PK\3\4", 4, 0, LAGSSM_NOT_A_MODEL, "checkpoint"));
  EXPECT(is_refused(NULL, 100, 0, LAGSSM_BAD_ARGUMENT, "bytes is NULL"));
  EXPECT(is_refused(exact_lagssm, kSize, -1, LAGSSM_BAD_ARGUMENT, "sample_rate"));
  EXPECT(is_refused(exact_lagssm, kSize, NAN, LAGSSM_BAD_ARGUMENT, "sample_rate"));
  EXPECT(
      is_refused(mixed_lagssm, sizeof(mixed_lagssm), 96000, LAGSSM_UNSUPPORTED_RATE, "96000 Hz"));
}

int main(void) {
  test_model(exact_lagssm, sizeof(exact_lagssm), exact_floats);
  test_model(mixed_lagssm, sizeof(mixed_lagssm), mixed_floats);
  test_model(carriers_lagssm, sizeof(carriers_lagssm), carriers_floats);
  test_model(knobs_lagssm, sizeof(knobs_lagssm), knobs_floats);
  test_about();
  for (int factor = 1; factor <= 4; factor *= 2) test_oversampled(factor);
  EXPECT(lagssm_model_load_oversampled(exact_lagssm, sizeof(exact_lagssm), 0, 3, NULL) == NULL);
  test_bad_files();
  printf("%d failures\n", failures);
  return failures > 0;
}
