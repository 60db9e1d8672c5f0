// A model's file, loaded at each factor of oversampling, so that the audio thread can switch.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <filesystem>
#include <fstream>
#include <memory>
#include <span>
#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

#include "lagssm/runtime.h"

class Amp {
 public:
  /// Throws if the file cannot be played at `rate`.
  Amp(std::string path, double rate)
      : path_(std::move(path)), pull_(static_cast<float>(-std::expm1(-1 / (kKnobSeconds * rate)))) {
    const uintmax_t size = std::filesystem::file_size(path_);
    std::string bytes(std::min<uintmax_t>(size, LAGSSM_MAX_BYTES + 1), '\0');
    std::ifstream(path_, std::ios::binary).read(bytes.data(), std::ssize(bytes));
    for (const int factor : {1, 2, 4}) {
      lagssm_error error;
      Voice voice;
      voice.model.reset(
          lagssm_model_load_oversampled(bytes.data(), bytes.size(), rate, factor, &error));
      if (voice.model)
        voice.stream.reset(lagssm_stream_create(voice.model.get(), nullptr, 0, &error));
      if (!voice.stream && voices_.empty()) throw std::runtime_error(error.message);
      if (!voice.stream) break;  // a memory that is not exact has only the rates in its file
      voices_.push_back(std::move(voice));
    }
    about_ = lagssm_model_about(voices_[0].model.get());
    inputs_ = lagssm_model_inputs(voices_[0].model.get());
    outputs_ = lagssm_model_outputs(voices_[0].model.get());
    frames_.resize(kPiece * inputs_);
    results_.resize(kPiece * outputs_);
    setting_.resize(inputs_);
    std::ostringstream text;
    text << about_->name;
    for (const lagssm_knob& knob : std::span(about_->knobs, about_->knob_count))
      text << "; " << knob.name << ' ' << knob.least << " to " << knob.most;
    description_ = text.str();
  }

  const std::string& path() const { return path_; }
  const std::string& description() const { return description_; }

  /// The next sound starts as after endless silence.
  void rest() noexcept { playing_ = nullptr; }

  /// `knobs` are from 0 to 1. `out` may be `in`. Returns the latency.
  size_t play(const float* in, float* out, size_t count, float factor,
              std::span<const float* const> knobs) noexcept {
    const Voice& voice =
        voices_[std::min<size_t>(factor > 3 ? 2 : factor > 1.5F, voices_.size() - 1)];
    if (playing_ != &voice) {
      turn(knobs, 1);
      lagssm_stream_settle(voice.stream.get(), setting_.data());
      playing_ = &voice;
    }
    for (size_t first = 0; first < count; first += kPiece) {
      const size_t length = std::min(kPiece, count - first);
      for (size_t t = 0; t < length; ++t) {
        turn(knobs, pull_);
        std::ranges::copy(setting_, &frames_[t * inputs_]);
        std::fill_n(&frames_[t * inputs_], sounds(), in[first + t]);
      }
      lagssm_stream_process(voice.stream.get(), frames_.data(), results_.data(), length);
      for (size_t t = 0; t < length; ++t) out[first + t] = results_[t * outputs_];
    }
    return lagssm_model_latency(voice.model.get());
  }

 private:
  static constexpr size_t kPiece = 64;
  static constexpr double kKnobSeconds = 0.01;

  struct Voice {
    std::unique_ptr<lagssm_model, decltype(&lagssm_model_destroy)> model{nullptr,
                                                                         lagssm_model_destroy};
    std::unique_ptr<lagssm_stream, decltype(&lagssm_stream_destroy)> stream{nullptr,
                                                                            lagssm_stream_destroy};
  };

  // If the file names no knobs, every input after the first is one.
  size_t sounds() const { return about_->knob_count ? inputs_ - about_->knob_count : 1; }

  // The runtime smooths only the knobs that a file names.
  void turn(std::span<const float* const> knobs, float pull) noexcept {
    for (size_t i = 0; sounds() + i < inputs_; ++i) {
      const bool is_set = i < knobs.size() && knobs[i] != nullptr && std::isfinite(*knobs[i]);
      float& value = setting_[sounds() + i];
      if (about_->knob_count == 0) {
        if (is_set) value += pull * (*knobs[i] - value);
        continue;
      }
      const lagssm_knob& knob = about_->knobs[i];
      value = is_set ? std::lerp(knob.least, knob.most, *knobs[i]) : knob.usual;
    }
  }

  std::string path_;
  std::string description_;
  float pull_;
  std::vector<Voice> voices_;
  const Voice* playing_ = nullptr;
  const lagssm_about* about_;
  size_t inputs_;
  size_t outputs_;
  std::vector<float> frames_;
  std::vector<float> results_;
  std::vector<float> setting_;  // a frame, with silence for the sound
};
