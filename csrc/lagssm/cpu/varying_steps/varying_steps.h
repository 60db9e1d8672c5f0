// Exponential + Legendre with a step that differs at every sample, in O(N^2) and with no matrix
// exponential. A constant signal is a fixed point, so c' = c + (A - I) (c - u e0).
#pragma once

#include "lagssm/cpu/support/arguments.h"

namespace lagssm::cpu {

struct LegsSteps {
  const double* decays;   ///< (batch, length, groups): rate times dt
  const double* nodes;    ///< (size)
  const double* weights;  ///< (size)
};

template <typename T>
void varying_steps_forward(const Problem& problem, const LegsSteps& steps, const Forward<T>& args);

template <typename T>
void varying_steps_backward(const Problem& problem, const LegsSteps& steps,
                            const Backward<T>& args);

}  // namespace lagssm::cpu
