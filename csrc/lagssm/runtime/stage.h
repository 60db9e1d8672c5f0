// What a block does before its layer and after it.
#pragma once

#include "lagssm/runtime/linear.h"

namespace lagssm::runtime {

/// Rows of padded channels. A row of `mixed` is twice as wide.
template <typename T>
struct Activations {
  int64_t rows;
  T* x;
  T* inner;
  T* mixed;
};

template <typename T>
class Stage {
 public:
  Stage(const StageWeights<T>& weights, int64_t channels, int64_t layer)
      : memory(weights.memory),
        layer(layer),
        kind_(weights.kind),
        channels_(channels),
        pitch_(padded<T>(channels)),
        epsilon_(static_cast<T>(weights.epsilon)),
        mix_(weights.mix, kind_ == StageKind::gated ? 2 : 1),
        step_map_(weights.step_map),
        norm_(weights.norm) {
    norm_.weight.resize(pitch_);
    norm_.bias.resize(pitch_);
  }

  /// Replaces x by the stage's outputs. `run_layer(u, steps, y)` gives those of its layer.
  template <typename RunLayer>
  void run(const Activations<T>& at, const RunLayer& run_layer) const {
    const cpu::StreamPrimitives<T>& simd = cpu::primitives<T>().stream;
    switch (kind_) {
      case StageKind::layer:
        return run_layer(at.x, nullptr, at.x);
      case StageKind::gated:
        simd.normalize({channels_, pitch_, norm_.weight.data(), norm_.bias.data(), epsilon_},
                       at.rows, at.x, at.inner);
        run_layer(at.inner, steps_for(at.inner, at), at.inner);
        simd.gelu(at.rows * pitch_, at.inner);
        mix_.apply(at.rows, {at.inner, pitch_}, at.mixed);
        return simd.add_gated(at.rows, pitch_, at.mixed, at.x);
      case StageKind::tanh:
        run_layer(at.x, steps_for(at.x, at), at.inner);
        simd.tanh(at.rows * pitch_, at.inner, at.inner);
        return mix_.apply(at.rows, {at.inner, pitch_}, at.x, /*onto=*/at.x);
    }
  }

  int64_t memory;
  int64_t layer;  ///< among those with that memory

 private:
  const T* steps_for(const T* u, const Activations<T>& at) const {
    if (step_map_.width() == 0) return nullptr;
    step_map_.apply(at.rows, {u, pitch_}, at.mixed);
    cpu::primitives<T>().stream.exp(at.rows * pitch_, at.mixed, at.mixed);
    return at.mixed;
  }

  StageKind kind_;
  int64_t channels_;
  int64_t pitch_;
  T epsilon_;
  Linear<T> mix_;
  Linear<T> step_map_;
  LinearWeights<T> norm_;
};

}  // namespace lagssm::runtime
