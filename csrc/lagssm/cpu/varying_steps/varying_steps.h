// Exponential + Legendre with a step that differs at every sample, in O(N^2) and with no matrix
// exponential. With Gauss nodes z_j, weights q_j and s = exp(-decay):
//
//   v_j = sum_m (c - u e0)_m phi_m(z_j)          the history at the nodes, less the new sample
//   c'  = u e0 + s sum_j q_j v_j phi(s z_j)      the same, aged and projected again
//
// It runs in float64: the rule's rounding is the same at every step, and would add up in float32.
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
