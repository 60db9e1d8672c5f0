#include "filter.h"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdio>
#include <random>
#include <stdexcept>

namespace lagssm::run {
namespace {

namespace fs = std::filesystem;
using Clock = std::chrono::steady_clock;
using Seconds = std::chrono::duration<double>;

struct Timing {
  int64_t frames = 0;
  Seconds total{};
  Seconds worst{};
};

void check_finite(const char* name, const std::vector<float>& samples, int64_t frames,
                  int64_t first) {
  const int64_t channels = std::ssize(samples) / kFrames;
  for (int64_t i = 0; i < frames * channels; ++i) {
    if (std::isfinite(samples[i])) continue;
    throw std::runtime_error(std::string("the ") + name + " has " + std::to_string(samples[i]) +
                             " in frame " + std::to_string(first + i / channels) +
                             "; expected finite samples");
  }
}

Timing write_filtered(WavReader& in, const fs::path& path, int64_t channels,
                      const Callback& callback, int64_t latency) {
  WavWriter out(path, channels, in.rate());
  Timing timing;
  std::vector<float> inputs(kFrames * in.channels());
  std::vector<float> outputs(kFrames * channels);
  const auto pass = [&](int64_t frames) {
    check_finite("input", inputs, frames, timing.frames);
    const Clock::time_point start = Clock::now();
    callback(inputs.data(), outputs.data(), frames);
    const Seconds call = Clock::now() - start;
    check_finite("model's output", outputs, frames, timing.frames);
    const int64_t early = std::clamp<int64_t>(latency - timing.frames, 0, frames);
    timing = {timing.frames + frames, timing.total + call, std::max(timing.worst, call)};
    out.write(outputs.data() + early * channels, frames - early);
  };
  while (const int64_t frames = in.read(inputs.data(), kFrames)) pass(frames);
  if (timing.frames == 0) throw std::runtime_error("the input has no samples");
  std::ranges::fill(inputs, 0.0F);
  for (int64_t left = latency; left > 0; left -= kFrames) pass(std::min(left, kFrames));
  out.finish();
  return timing;
}

}  // namespace

void check_output(const fs::path& out, const fs::path& model, const fs::path& in) {
  std::error_code ignored;
  if (fs::exists(out) && (!fs::is_regular_file(out) || fs::equivalent(out, model, ignored) ||
                          fs::equivalent(out, in, ignored)))
    throw std::runtime_error("OUT must be a file other than the model and IN, got " + out.string());
}

void filter(WavReader& in, const fs::path& out, int64_t channels, const Callback& callback,
            int64_t latency) {
  const fs::path target = fs::is_symlink(out) ? fs::weakly_canonical(out) : out;
  const fs::path partial = fs::path(target) +=
      "." + std::to_string(std::random_device()()) + ".partial";
  Timing timing;
  try {
    timing = write_filtered(in, partial, channels, callback, latency);
    fs::rename(partial, target);
  } catch (...) {
    std::error_code ignored;
    fs::remove(partial, ignored);
    throw;
  }
  const double seconds = static_cast<double>(timing.frames) / in.rate();
  std::printf("real-time factor %.3g (time taken, over the sound's %.3f s)\n",
              timing.total.count() / seconds, seconds);
  std::printf("worst call %.1f us, of the %.0f us that a buffer lasts\n",
              1e6 * timing.worst.count(), 1e6 * kFrames / in.rate());
}

}  // namespace lagssm::run
