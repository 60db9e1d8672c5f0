// The loops of LegS with a step for each sample and sequence: see ../../bernstein.h. Each lane is a
// sequence, so every number below stands for one vector.
#pragma once

#include "lagssm/cpu/simd/lane_primitives.h"

namespace lagssm::cpu {

/// What the history has for each sample beyond the state: the input, the step, and its p.
inline constexpr int64_t kAdaptiveExtras = 3;

template <typename T>
struct AdaptiveRun {
  int64_t size;
  int64_t sequences;      ///< the lanes of the signals that exist
  const T* coefficients;  ///< C (size) in the Bernstein basis, D, and the scale of the steps
  T* state;               ///< in and out: `size` bases, and then `size` offsets
  int64_t samples = 0;
  Rows<const T> inputs{};
  Rows<const T> steps{};
  Rows<T> outputs{};                 ///< may be null
  const uint32_t* resets = nullptr;  ///< as in Recurrence
  T* history = nullptr;              ///< if given, it takes the place of the outputs
  T* elapsed = nullptr;              ///< gets the sum of the scaled steps; may be null
  bool* has_odd_step = nullptr;  ///< is set if a step has a sign bit or is not finite; may be null
  bool is_mid_stretch = false;   ///< as in Recurrence
};

/// Backward through a run that has left a history. Its `state` is the gradient, its `inputs` that
/// of y, and its `outputs` that of u. All lie in the order of time.
template <typename T>
struct AdaptiveRetreat {
  AdaptiveRun<T> run;
  Rows<T> grad_steps;  ///< may be null
  T* sums;             ///< gets the gradients of the coefficients, with the scale's logarithm last
};

template <typename T>
struct AdaptivePrimitives {
  void (*run)(const AdaptiveRun<T>& run);
  void (*retreat)(const AdaptiveRetreat<T>& retreat);
};

}  // namespace lagssm::cpu
