// Runs a WAV file through an exported model, from rest, at the file's own sample rate.
#include <algorithm>
#include <cerrno>
#include <cmath>
#include <cstdio>
#include <cstring>
#include <memory>
#include <span>
#include <stdexcept>

#include "filter.h"
#include "lagssm/runtime.h"

namespace lagssm::run {
namespace {

constexpr const char* kUsage =
    "usage: lagssm-run [--oversample 2|4] MODEL IN.wav OUT.wav [KNOB ...]\n"
    "Knobs are the values of the model's last inputs. The file's channels are its other inputs.\n"
    "If that is just one, each channel runs on its own. OUT has floats of 32 bits.\n";

using Model = std::unique_ptr<lagssm_model, decltype(&lagssm_model_destroy)>;
using Stream = std::unique_ptr<lagssm_stream, decltype(&lagssm_stream_destroy)>;

Model load(const std::string& path, double rate, int factor) {
  std::ifstream file(path, std::ios::binary);
  std::string bytes;
  // The runtime refuses a file that is too large, so there is no need to read all of one.
  for (std::vector<char> part(1 << 16); file && bytes.size() <= LAGSSM_MAX_BYTES;) {
    file.read(part.data(), std::ssize(part));
    bytes.append(part.data(), file.gcount());
  }
  if (!file && !file.eof())
    throw std::runtime_error("cannot read " + path + ": " + std::strerror(errno));
  lagssm_error error;
  Model model(lagssm_model_load_oversampled(bytes.data(), bytes.size(), rate, factor, &error),
              lagssm_model_destroy);
  if (!model) throw std::runtime_error(path + ": " + error.message);
  return model;
}

float knob_from(const char* text) {
  char* end = nullptr;
  const float value = std::strtof(text, &end);
  if (end == text || *end != '\0' || !std::isfinite(value))
    throw std::runtime_error(std::string("KNOB must be a finite number, got '") + text + "'");
  return value;
}

// A stream for each channel of the file, or one for all of them.
class Player {
 public:
  Player(const lagssm_model* model, int64_t channels, const std::vector<float>& knobs)
      : inputs_(static_cast<int64_t>(lagssm_model_inputs(model))),
        outputs_(static_cast<int64_t>(lagssm_model_outputs(model))),
        sounds_(inputs_ - std::ssize(knobs)),
        channels_(channels),
        in_(kFrames * inputs_),
        out_(kFrames * outputs_) {
    if (sounds_ != 1 && sounds_ != channels) {
      throw std::runtime_error("the model's inputs (" + std::to_string(inputs_) +
                               ") must be the knobs (" + std::to_string(knobs.size()) +
                               ") and either one channel or all of the file's (" +
                               std::to_string(channels) + ")");
    }
    for (int64_t frame = 0; frame < kFrames; ++frame)
      std::ranges::copy(knobs, in_.data() + frame * inputs_ + sounds_);
    for (int64_t channel = 0; channel < channels; channel += sounds_) {
      lagssm_error error;
      streams_.emplace_back(lagssm_stream_create(model, nullptr, 0, &error), lagssm_stream_destroy);
      if (!streams_.back()) throw std::runtime_error(error.message);
      if (const lagssm_status status = lagssm_stream_settle(streams_.back().get(), in_.data());
          status != LAGSSM_OK)
        std::fprintf(stderr, "warning: starting from zeros, since %s\n",
                     lagssm_status_text(status));
    }
  }

  int64_t output_channels() const { return std::ssize(streams_) * outputs_; }

  void process(const float* in, float* out, int64_t frames) {
    for (int64_t s = 0; s < std::ssize(streams_); ++s) {
      for (int64_t t = 0; t < frames; ++t)
        std::copy_n(in + t * channels_ + s * sounds_, sounds_, &in_[t * inputs_]);
      lagssm_stream_process(streams_[s].get(), in_.data(), out_.data(), frames);
      for (int64_t t = 0; t < frames; ++t)
        std::copy_n(&out_[t * outputs_], outputs_, out + t * output_channels() + s * outputs_);
    }
  }

 private:
  int64_t inputs_;
  int64_t outputs_;
  int64_t sounds_;  // the inputs that come from the file
  int64_t channels_;
  std::vector<float> in_;
  std::vector<float> out_;
  std::vector<Stream> streams_;
};

void run(const char* model_path, const char* in_path, const char* out_path, std::span<char*> more,
         int factor) {
  std::vector<float> knobs(more.size());
  std::ranges::transform(more, knobs.begin(), knob_from);
  check_output(out_path, model_path, in_path);
  WavReader in(in_path);
  const Model model = load(model_path, in.rate(), factor);
  const lagssm_about& about = *lagssm_model_about(model.get());
  for (size_t at = knobs.size(); at < about.knob_count; ++at)
    knobs.push_back(about.knobs[at].usual);
  const auto latency = static_cast<int64_t>(lagssm_model_latency(model.get()));
  if (latency > 0)
    std::printf("the latency of %d samples is taken off\n", static_cast<int>(latency));
  Player player(model.get(), in.channels(), knobs);
  filter(
      in, out_path, player.output_channels(),
      [&](const float* u, float* y, int64_t frames) { player.process(u, y, frames); }, latency);
}

}  // namespace
}  // namespace lagssm::run

int main(int argc, char** argv) try {
  int factor = 1;
  if (argc > 2 && std::strcmp(argv[1], "--oversample") == 0) {
    factor = std::strlen(argv[2]) == 1 ? argv[2][0] - '0' : 0;
    argc -= 2;
    argv += 2;
  }
  if (argc < 4) {
    const bool asks =
        argc == 2 && (std::strcmp(argv[1], "--help") == 0 || std::strcmp(argv[1], "-h") == 0);
    std::fputs(lagssm::run::kUsage, asks ? stdout : stderr);
    return asks ? 0 : 2;
  }
  lagssm::run::run(argv[1], argv[2], argv[3], {argv + 4, argv + argc}, factor);
  return 0;
} catch (const std::exception& error) {
  std::fprintf(stderr, "error: %s\n", error.what());
  return 1;
}
