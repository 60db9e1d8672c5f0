#include <cstdlib>
#include <exception>

#include "lagssm/runtime/loading.h"
#include "lagssm/runtime/player.h"

using lagssm::runtime::Failure;

struct lagssm_model : lagssm::runtime::Playable {
  double trained_rate;
  std::vector<lagssm_knob> knobs{};  // these two point into `about`
  lagssm_about shown{};
};

struct lagssm_stream {
  lagssm::runtime::Player player;
  const lagssm_model* model;
  void* allocation;  // null if the memory is the caller's
};

namespace {

constexpr size_t kAlignment = lagssm::cpu::kCacheLine;
constexpr size_t kStreamHeader = lagssm::round_up(sizeof(lagssm_stream), kAlignment);

size_t state_size_of(const lagssm_model& model, size_t stage) {
  return model.engine.channels * model.engine.layers_of(stage).sizes().size;
}

lagssm_model* with_about_shown(std::unique_ptr<lagssm_model> model) {
  const lagssm::About& about = model->about;
  for (const lagssm::Knob& knob : about.knobs) {
    model->knobs.push_back({knob.name.c_str(), static_cast<float>(knob.least),
                            static_cast<float>(knob.most), static_cast<float>(knob.usual)});
  }
  model->shown = {about.name.c_str(), model->knobs.size(), model->knobs.data(), about.level,
                  about.loudness,     about.input_limit,   about.output_limit,  about.delay};
  return model.release();
}

lagssm_model* load_model(const void* bytes, size_t size, double sample_rate, int factor,
                         Failure& failure) {
  if (factor != 1 && factor != 2 && factor != 4)
    failure.note(LAGSSM_BAD_ARGUMENT, "factor must be 1, 2 or 4, got %d", factor);
  if (bytes == nullptr && size > 0)
    failure.note(LAGSSM_BAD_ARGUMENT, "bytes is NULL, expected a model's file");
  if (failure) return nullptr;
  auto file = lagssm::runtime::read_model({static_cast<const char*>(bytes), size}, failure);
  if (failure) return nullptr;
  const double trained_rate = file.sample_rate;
  const double rate = sample_rate == 0 ? trained_rate : sample_rate;
  lagssm::About about = file.about.value_or(lagssm::About());
  auto engine = engine_at(std::move(file), rate, factor, failure);
  if (!engine) return nullptr;
  return with_about_shown(std::make_unique<lagssm_model>(
      lagssm_model{{std::move(*engine), std::move(about), lagssm::runtime::Resampler(factor), rate},
                   trained_rate}));
}

lagssm_stream* create_stream(const lagssm_model* model, void* memory, size_t size,
                             Failure& failure) {
  size_t needed = lagssm_stream_bytes(model);
  if (model == nullptr) failure.note(LAGSSM_BAD_ARGUMENT, "model is NULL, expected a loaded one");
  if (memory != nullptr && size < needed) {
    failure.note(LAGSSM_BAD_ARGUMENT, "size is %lu, but a stream of this model needs %lu bytes",
                 static_cast<unsigned long>(size), static_cast<unsigned long>(needed));
  }
  if (failure) return nullptr;
  void* const allocation = memory == nullptr ? std::malloc(needed) : nullptr;
  void* start = memory == nullptr ? allocation : memory;
  if (start == nullptr) {
    failure.note(LAGSSM_OUT_OF_MEMORY, "there is no memory for the stream");
    return nullptr;
  }
  std::align(kAlignment, needed - kAlignment, start, needed);
  auto* const values = reinterpret_cast<float*>(static_cast<char*>(start) + kStreamHeader);
  return new (start) lagssm_stream{{*model, values}, model, allocation};
}

// `make(failure)` gives an object, or null.
template <typename Make>
auto reporting_to(lagssm_error* error, const Make& make) {
  Failure failure;
  decltype(make(failure)) made = nullptr;
#ifdef __cpp_exceptions
  try {
    made = make(failure);
  } catch (const std::bad_alloc&) {
    failure.note(LAGSSM_OUT_OF_MEMORY, "there is no memory for the model's tables");
  } catch (const std::exception& other) {
    failure.note(LAGSSM_BAD_ARGUMENT, "%s", other.what());
  }
#else
  made = make(failure);
#endif
  if (error != nullptr) *error = static_cast<const lagssm_error&>(failure);
  return made;
}

bool fits(const lagssm_stream* stream, const float* state, size_t count) {
  return stream != nullptr && state != nullptr && count == lagssm_state_size(stream->model);
}

}  // namespace

lagssm_model* lagssm_model_load(const void* bytes, size_t size, double sample_rate,
                                lagssm_error* error) {
  return lagssm_model_load_oversampled(bytes, size, sample_rate, 1, error);
}

lagssm_model* lagssm_model_load_oversampled(const void* bytes, size_t size, double sample_rate,
                                            int factor, lagssm_error* error) {
  return reporting_to(error, [&](Failure& failure) {
    return load_model(bytes, size, sample_rate, factor, failure);
  });
}

void lagssm_model_destroy(lagssm_model* model) { delete model; }

size_t lagssm_model_inputs(const lagssm_model* model) { return model ? model->engine.inputs : 0; }
size_t lagssm_model_outputs(const lagssm_model* model) { return model ? model->engine.outputs : 0; }
double lagssm_model_trained_rate(const lagssm_model* model) {
  return model ? model->trained_rate : 0;
}

size_t lagssm_model_latency(const lagssm_model* model) {
  return model ? model->resampler.latency() : 0;
}
const lagssm_about* lagssm_model_about(const lagssm_model* model) {
  return model ? &model->shown : nullptr;
}

size_t lagssm_state_size(const lagssm_model* model) {
  size_t total = 0;
  for (size_t stage = 0; model && stage < model->engine.stages.size(); ++stage)
    total += state_size_of(*model, stage);
  return total;
}

size_t lagssm_stream_bytes(const lagssm_model* model) {
  return model ? kAlignment + kStreamHeader +
                     lagssm::runtime::Player::values_for(*model) * sizeof(float)
               : 0;
}

lagssm_stream* lagssm_stream_create(const lagssm_model* model, void* memory, size_t size,
                                    lagssm_error* error) {
  return reporting_to(
      error, [&](Failure& failure) { return create_stream(model, memory, size, failure); });
}

void lagssm_stream_destroy(lagssm_stream* stream) {
  if (stream != nullptr && stream->allocation != nullptr) std::free(stream->allocation);
}

lagssm_status lagssm_stream_reset(lagssm_stream* stream) {
  if (stream == nullptr) return LAGSSM_BAD_ARGUMENT;
  stream->player.reset();
  return LAGSSM_OK;
}

lagssm_status lagssm_stream_settle(lagssm_stream* stream, const float* frame) {
  if (stream == nullptr) return LAGSSM_BAD_ARGUMENT;
  if (!stream->model->engine.can_settle()) return LAGSSM_NEVER_SETTLES;
  stream->player.settle(frame);
  return LAGSSM_OK;
}

lagssm_status lagssm_stream_process(lagssm_stream* stream, const float* input, float* output,
                                    size_t frames) {
  if (stream == nullptr) return LAGSSM_BAD_ARGUMENT;
  if (frames == 0) return LAGSSM_OK;
  const size_t inputs = lagssm_model_inputs(stream->model);
  const size_t outputs = lagssm_model_outputs(stream->model);
  // More cannot be in memory, and usually means that a negative count was cast.
  if (frames > PTRDIFF_MAX / sizeof(float) / std::max(inputs, outputs) ||
      !lagssm::runtime::are_apart(input, frames * inputs, output, frames * outputs))
    return LAGSSM_BAD_ARGUMENT;
  stream->player.process(input, output, static_cast<int64_t>(frames));
  return LAGSSM_OK;
}

lagssm_status lagssm_stream_get_state(lagssm_stream* stream, float* state, size_t count) {
  if (!fits(stream, state, count)) return LAGSSM_BAD_ARGUMENT;
  for (size_t stage = 0; stage < stream->model->engine.stages.size();
       state += state_size_of(*stream->model, stage++))
    stream->player.runner().read_state(stage, state);
  return LAGSSM_OK;
}

lagssm_status lagssm_stream_set_state(lagssm_stream* stream, const float* state, size_t count) {
  if (!fits(stream, state, count)) return LAGSSM_BAD_ARGUMENT;
  stream->player.reset();
  for (size_t stage = 0; stage < stream->model->engine.stages.size();
       state += state_size_of(*stream->model, stage++))
    stream->player.runner().write_state(stage, state);
  return LAGSSM_OK;
}

const char* lagssm_status_text(lagssm_status status) {
  switch (status) {
    case LAGSSM_OK:
      return "no error";
    case LAGSSM_BAD_ARGUMENT:
      return "an argument is NULL, has the wrong size, or overlaps another";
    case LAGSSM_NOT_A_MODEL:
      return "the file is not a model";
    case LAGSSM_TRUNCATED:
      return "the file is cut short";
    case LAGSSM_DAMAGED:
      return "the file is damaged";
    case LAGSSM_TOO_NEW:
      return "the file needs a newer runtime";
    case LAGSSM_TOO_LARGE:
      return "the model is too large";
    case LAGSSM_UNSUPPORTED_RATE:
      return "the model was not exported for this sample rate";
    case LAGSSM_OUT_OF_MEMORY:
      return "there is not enough memory";
    case LAGSSM_NEVER_SETTLES:
      return "the model's state grows for ever under a constant input";
  }
  return "an unknown status";
}
