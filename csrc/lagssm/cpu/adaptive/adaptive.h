// LegS with up to kBernsteinStates states, and a step for each sample and channel. It takes either
// direction. Signals have any strides, and null pointers are absent or unwanted.
#pragma once

#include <atomic>

#include "lagssm/problem.h"

namespace lagssm::cpu {

template <typename T>
struct AdaptiveInputs {
  Signal<const T> u;
  Signal<const T> steps;
  const double* scales;  ///< (channels): what each channel's steps are multiplied by
  const T* C;
  const T* D;
  const T* initial;
  Signal<const bool> resets;  ///< as in Forward
};

template <typename T>
struct AdaptiveResults {
  Signal<T> y{};
  T* final = nullptr;         ///< not written for a row of length 0
  double* elapsed = nullptr;  ///< (batch, channels), which gains the sum of the scaled steps
  std::atomic<bool>* has_odd_step =
      nullptr;  ///< as in AdaptiveRun, which saves a pass to check them
};

template <typename T>
struct AdaptiveGradients {
  Signal<const T> y;
  const T* final;

  Signal<T> u{};
  Signal<T> steps{};
  T* initial = nullptr;  ///< not written for a row of length 0
  /// (channels, size + 2), which gains those of C, of D, and of the logarithm of the scale.
  double* coefficients = nullptr;
};

template <typename T>
void adaptive_forward(const Problem& problem, const AdaptiveInputs<T>& in,
                      const AdaptiveResults<T>& out);
template <typename T>
void adaptive_backward(const Problem& problem, const AdaptiveInputs<T>& in,
                       const AdaptiveGradients<T>& grads);

/// Their work, with a sequence in each lane. They first cut few long rows into many short ones.
template <typename T>
void adaptive_rows_forward(const Problem& problem, const AdaptiveInputs<T>& in,
                           const AdaptiveResults<T>& out);
template <typename T>
void adaptive_rows_backward(const Problem& problem, const AdaptiveInputs<T>& in,
                            const AdaptiveGradients<T>& grads);

}  // namespace lagssm::cpu
