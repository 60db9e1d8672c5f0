/* Runs a model that `lag.export` wrote, with no torch. docs/amps.md shows how.
 *
 * A model holds tables for one sample rate, and never changes, so threads may share it. A stream
 * holds the state of one signal, and one thread at a time may use it. Only the functions that load,
 * create and destroy can allocate. The others never allocate, lock or throw. */
#ifndef LAGSSM_RUNTIME_H
#define LAGSSM_RUNTIME_H

#include <stddef.h>

#if !defined(LAGSSM_RUNTIME_EXPORTS)
#define LAGSSM_RUNTIME_API
#elif defined(_WIN32)
#define LAGSSM_RUNTIME_API __declspec(dllexport)
#else
#define LAGSSM_RUNTIME_API __attribute__((visibility("default")))
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* NOLINTBEGIN(modernize-use-using, performance-enum-size): this is C */
typedef enum lagssm_status {
  LAGSSM_OK = 0,
  LAGSSM_BAD_ARGUMENT = 1,
  LAGSSM_NOT_A_MODEL = 2,
  LAGSSM_TRUNCATED = 3,
  LAGSSM_DAMAGED = 4,
  LAGSSM_TOO_NEW = 5,
  LAGSSM_TOO_LARGE = 6,
  LAGSSM_UNSUPPORTED_RATE = 7,
  LAGSSM_OUT_OF_MEMORY = 8,
  LAGSSM_NEVER_SETTLES = 9
} lagssm_status;

/* Why a call returned NULL. Pass NULL instead if you do not need it. */
typedef struct lagssm_error {
  lagssm_status status;
  char message[512];
} lagssm_error;

/* An input that a player turns, in its own units. The stream keeps it in range, and smooths it. */
typedef struct lagssm_knob {
  const char* name;
  float least, most, usual;
} lagssm_knob;

/* What the file says of its model. Names are in UTF-8. A number that it does not give is 0. */
typedef struct lagssm_about {
  const char* name;
  size_t knob_count; /* the knobs are the last inputs of a frame */
  const lagssm_knob* knobs;
  double level;        /* of the dry sound in training: its root mean square, in dB of full scale */
  double loudness;     /* of the wet sound, likewise */
  double input_limit;  /* past this size, the stream bends the sound toward a quarter more */
  double output_limit; /* the same for the outputs */
  double delay;        /* samples by which the wet recording was late; the model leaves them out */
} lagssm_about;

typedef struct lagssm_model lagssm_model;
typedef struct lagssm_stream lagssm_stream;
/* NOLINTEND(modernize-use-using, performance-enum-size) */

/* The most bytes in a model's file, and in the tables that it needs. */
#define LAGSSM_MAX_BYTES ((size_t)256 << 20)

/* Builds a model for signals at `sample_rate`, in Hz. For the rate that it was trained at, pass 0.
 * It copies what it needs, so `bytes` may be freed afterwards. */
LAGSSM_RUNTIME_API lagssm_model* lagssm_model_load(const void* bytes, size_t size,
                                                   double sample_rate, lagssm_error* error);

/* The same, but the model runs at `factor` times that rate, which is 1, 2 or 4. It then has fewer
 * aliases, takes so many times as long, and is late by `lagssm_model_latency` frames. */
LAGSSM_RUNTIME_API lagssm_model* lagssm_model_load_oversampled(const void* bytes, size_t size,
                                                               double sample_rate, int factor,
                                                               lagssm_error* error);

/* Destroy its streams first. NULL is ignored. */
LAGSSM_RUNTIME_API void lagssm_model_destroy(lagssm_model* model);

/* The numbers in one frame of input, and of output. These and the next five give 0 for NULL. */
LAGSSM_RUNTIME_API size_t lagssm_model_inputs(const lagssm_model* model);
LAGSSM_RUNTIME_API size_t lagssm_model_outputs(const lagssm_model* model);

/* The frames by which its outputs are late. */
LAGSSM_RUNTIME_API size_t lagssm_model_latency(const lagssm_model* model);

/* It lasts as long as the model. */
LAGSSM_RUNTIME_API const lagssm_about* lagssm_model_about(const lagssm_model* model);

/* The rate that it was trained at. */
LAGSSM_RUNTIME_API double lagssm_model_trained_rate(const lagssm_model* model);

/* The floats in a state: (channels, N) for each block in turn, as the module returns it. */
LAGSSM_RUNTIME_API size_t lagssm_state_size(const lagssm_model* model);

/* The memory that a stream needs. */
LAGSSM_RUNTIME_API size_t lagssm_stream_bytes(const lagssm_model* model);

/* A stream with a state of zeros. It lives in `memory`, which may have any alignment, and then this
 * call does not allocate. If `memory` is NULL, it allocates, and ignores `size`. */
LAGSSM_RUNTIME_API lagssm_stream* lagssm_stream_create(const lagssm_model* model, void* memory,
                                                       size_t size, lagssm_error* error);

/* Frees what `lagssm_stream_create` allocated, if anything. NULL is ignored. */
LAGSSM_RUNTIME_API void lagssm_stream_destroy(lagssm_stream* stream);

/* Back to a state of zeros, which is how training starts each sequence. */
LAGSSM_RUNTIME_API lagssm_status lagssm_stream_reset(lagssm_stream* stream);

/* To the state after one frame of input has lasted for ever, so that sound starts without a thump.
 * `frame` has silence for the sound, and the value of any knobs. NULL means zeros, and the
 * usual values of the file's own knobs. */
LAGSSM_RUNTIME_API lagssm_status lagssm_stream_settle(lagssm_stream* stream, const float* frame);

/* From (frames, inputs) to (frames, outputs). `output` may be `input` itself if frames in and out
 * have one size. Otherwise they must not overlap. An input that is not finite counts as the one
 * before it. If the state overflows, the outputs are zeros for a moment, and it starts afresh. */
LAGSSM_RUNTIME_API lagssm_status lagssm_stream_process(lagssm_stream* stream, const float* input,
                                                       float* output, size_t frames);

/* `count` must be `lagssm_state_size`. */
LAGSSM_RUNTIME_API lagssm_status lagssm_stream_get_state(lagssm_stream* stream, float* state,
                                                         size_t count);
LAGSSM_RUNTIME_API lagssm_status lagssm_stream_set_state(lagssm_stream* stream, const float* state,
                                                         size_t count);

/* A few words on a status. The text is never freed. */
LAGSSM_RUNTIME_API const char* lagssm_status_text(lagssm_status status);

#ifdef __cplusplus
}
#endif

#endif
