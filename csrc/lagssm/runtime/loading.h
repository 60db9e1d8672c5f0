#pragma once

#include <optional>

#include "lagssm/runtime/engine.h"
#include "lagssm/runtime/model_file.h"

namespace lagssm::runtime {

/// The file's model at this sample rate, as `resampled` would make it. Empty after a failure.
std::optional<Engine<float>> engine_at(ModelFile file, double sample_rate, int64_t oversampling,
                                       Failure& failure);

}  // namespace lagssm::runtime
