// What a host needs around the engine: bad samples mended, levels limited, knobs smoothed, and
// oversampling.
#pragma once

#include <algorithm>

#include "lagssm/cpu/support/flush_subnormals.h"
#include "lagssm/runtime/engine.h"
#include "lagssm/runtime/model_file.h"
#include "lagssm/runtime/resampler.h"

namespace lagssm::runtime {

/// A model as it was loaded. It never changes.
struct Playable {
  Engine<float> engine;
  About about;
  Resampler resampler;
  double rate;  ///< the host's

  int64_t sounds() const { return engine.inputs - std::ssize(about.knobs); }
};

/// One signal's state, in memory that the caller owns. Nothing here allocates, locks or throws.
class Player {
 public:
  static int64_t values_for(const Playable& model) {
    return model.engine.values_for(1) + Places(model).end;
  }

  /// `memory` has `values_for(model)` numbers, and starts on a cache line.
  Player(const Playable& model, float* memory) noexcept
      : model_(&model),
        runner_(model.engine, 1, memory),
        own_(memory + model.engine.values_for(1)),
        at_(model),
        pull_(static_cast<float>(-std::expm1(-1 / (kKnobSeconds * model.rate)))) {
    reset();
  }

  Runner<float>& runner() { return runner_; }

  void reset() noexcept {
    runner_.reset();
    std::fill_n(own_, at_.end, 0.0F);
    has_started_ = false;
  }

  /// To the state after `frame` has lasted for ever. Null is silence, with the usual knobs.
  void settle(const float* frame) noexcept {
    reset();
    const Engine<float>& engine = model_->engine;
    float* const inputs = own_ + at_.inputs;
    for (int64_t i = 0; i < engine.inputs; ++i) {
      const bool is_knob = i >= model_->sounds();
      inputs[i] = frame ? frame[i] : is_knob ? static_cast<float>(knob(i).usual) : 0;
    }
    condition(inputs, 1);
    runner_.settle(0, inputs);
    if (factor() == 1) return;
    runner_.run(inputs, own_ + at_.outputs, 1);
    limit_outputs(1);
    for (int64_t i = 0; i < model_->sounds(); ++i) std::fill_n(slow(i), kTaps, inputs[i]);
    for (int64_t i = 0; i < engine.outputs; ++i)
      std::fill_n(fast(i), kTaps * factor(), own_[at_.outputs + i]);
  }

  /// From (frames, inputs) to (frames, outputs). `output` may be `input`.
  void process(const float* input, float* output, int64_t frames) noexcept {
    const cpu::FlushSubnormals flush;
    const Engine<float>& engine = model_->engine;
    for (int64_t first = 0; first < frames; first += kPiece) {
      const int64_t count = std::min(kPiece, frames - first);
      condition(input + first * engine.inputs, count);
      if (factor() > 1) upsample(count);
      runner_.run(own_ + at_.inputs, own_ + at_.outputs, count * factor());
      if (!limit_outputs(count * factor())) runner_.reset();
      float* const target = output + first * engine.outputs;
      if (factor() > 1) {
        downsample(count, target);
      } else {
        std::copy_n(own_ + at_.outputs, count * engine.outputs, target);
      }
    }
  }

 private:
  static constexpr int64_t kPiece = cpu::kStreamPiece;
  static constexpr int64_t kTaps = Resampler::kTaps;
  static constexpr double kKnobSeconds = 0.01;  // of each of two one-pole filters

  // Where each array starts in `own_`. The first has each input's last finite value.
  struct Places {
    explicit Places(const Playable& model) {
      const int64_t factor = model.resampler.factor();
      const int64_t history = factor > 1 ? kTaps + kPiece : 0;
      knobs = model.engine.inputs;
      inputs = knobs + 2 * std::ssize(model.about.knobs);
      outputs = inputs + kPiece * factor * model.engine.inputs;
      slow = outputs + kPiece * factor * model.engine.outputs;
      fast = slow + history * model.sounds();
      end = fast + history * factor * model.engine.outputs;
    }

    int64_t knobs, inputs, outputs, slow, fast, end;
  };

  int64_t factor() const { return model_->resampler.factor(); }
  const Knob& knob(int64_t input) const { return model_->about.knobs[input - model_->sounds()]; }
  float* slow(int64_t input) const { return own_ + at_.slow + input * (kTaps + kPiece); }
  float* fast(int64_t output) const {
    return own_ + at_.fast + output * (kTaps + kPiece) * factor();
  }

  // Unchanged up to the limit, and then bending smoothly toward a quarter more. 0 is no limit.
  static float limited(float value, float limit) {
    const float excess = std::abs(value) - limit;
    if (limit == 0 || excess <= 0) return value;
    return std::copysign(limit + 1 / (1 / excess + 4 / limit), value);
  }

  void condition(const float* frames, int64_t count) {
    const int64_t inputs = model_->engine.inputs;
    const auto limit = static_cast<float>(model_->about.input_limit);
    float* const target = own_ + at_.inputs;
    for (int64_t i = 0; i < inputs; ++i) {
      float held = own_[i];
      for (int64_t t = 0; t < count; ++t) {
        if (const float given = frames[t * inputs + i]; std::isfinite(given)) held = given;
        target[t * inputs + i] = i < model_->sounds() ? limited(held, limit) : smoothed(i, held, t);
      }
      own_[i] = held;
    }
    has_started_ = true;
  }

  float smoothed(int64_t input, float value, int64_t frame) {
    value = std::clamp(value, static_cast<float>(knob(input).least),
                       static_cast<float>(knob(input).most));
    float* const stages = own_ + at_.knobs + 2 * (input - model_->sounds());
    for (float* stage : {stages, stages + 1}) {
      const float next = *stage + pull_ * (value - *stage);
      // It jumps at the start, and where rounding would stall it just short of its goal.
      value = *stage = (!has_started_ && frame == 0) || next == *stage ? value : next;
    }
    return value;
  }

  // A state that has overflowed would never recover, so the result says whether all were finite.
  bool limit_outputs(int64_t count) {
    const auto limit = static_cast<float>(model_->about.output_limit);
    bool are_finite = true;
    for (float& value : std::span(own_ + at_.outputs, count * model_->engine.outputs)) {
      are_finite &= std::isfinite(value);
      value = std::isfinite(value) ? limited(value, limit) : 0;
    }
    return are_finite;
  }

  // In place, so from the last frame back. Knobs are held.
  void upsample(int64_t count) {
    const int64_t inputs = model_->engine.inputs;
    float* const frames = own_ + at_.inputs;
    for (int64_t i = 0; i < inputs; ++i) {
      const bool is_sound = i < model_->sounds();
      for (int64_t t = 0; is_sound && t < count; ++t) slow(i)[kTaps + t] = frames[t * inputs + i];
      for (int64_t t = count - 1; t >= 0; --t) {
        for (int64_t phase = factor() - 1; phase >= 0; --phase) {
          frames[(t * factor() + phase) * inputs + i] =
              is_sound ? model_->resampler.up(slow(i) + t + 1, phase) : frames[t * inputs + i];
        }
      }
      if (is_sound) std::copy_n(slow(i) + count, kTaps, slow(i));
    }
  }

  void downsample(int64_t count, float* target) {
    const int64_t outputs = model_->engine.outputs;
    for (int64_t i = 0; i < outputs; ++i) {
      for (int64_t t = 0; t < count * factor(); ++t)
        fast(i)[kTaps * factor() + t] = own_[at_.outputs + t * outputs + i];
      for (int64_t t = 0; t < count; ++t)
        target[t * outputs + i] = model_->resampler.down(fast(i) + (t + 1) * factor());
      std::copy_n(fast(i) + count * factor(), kTaps * factor(), fast(i));
    }
  }

  const Playable* model_;
  Runner<float> runner_;
  float* own_;
  Places at_;
  float pull_;
  bool has_started_ = false;
};

}  // namespace lagssm::runtime
