// Takes a WAV file through an audio callback, and into another file.
#pragma once

#include <functional>

#include "wav.h"

namespace lagssm::run {

inline constexpr int64_t kFrames = 32;  ///< the most in a call

/// From (frames, channels of the input) to (frames, channels of the output).
using Callback = std::function<void(const float* in, float* out, int64_t frames)>;

/// Throws unless `out` is new, or a file other than the two that it is made from.
void check_output(const std::filesystem::path& out, const std::filesystem::path& model,
                  const std::filesystem::path& in);

/// It prints how long the calls took. `out` is replaced only by a whole file, which is
/// without the callback's `latency`.
void filter(WavReader& in, const std::filesystem::path& out, int64_t channels,
            const Callback& callback, int64_t latency = 0);

}  // namespace lagssm::run
