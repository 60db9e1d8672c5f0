// Learned timescales: from a memory in continuous time to the matrices of a step, and from their
// gradients back to that of log dt.
#pragma once

#include "lagssm/cpu/support/arguments.h"

namespace lagssm::cpu {

/// The system x' = G x + b u, and a step for each group of channels.
struct Timescales {
  const double* G;  ///< (size, size)
  const double* b;  ///< (size)
  int64_t size;

  /// How often the hold integrates the impulse response: 0 for dirac, 1 for zoh and 2 for foh.
  int order;

  int64_t groups;
  const double* dt;  ///< (groups)

  /// Under foh, one more state keeps the previous sample.
  int64_t state_size() const { return size + (order == 2 ? 1 : 0); }
};

/// Writes the StepMatrices.
void discretize(const Threads& threads, const Timescales& timescales, double* A, double* B);

/// The same on `carriers` (groups), in cycles a sample. The state is then twice the timescales'
/// size, its real parts and then its imaginary ones, plus foh's entry.
void discretize_on_carriers(const Timescales& timescales, const double* carriers, double* A,
                            double* B);

/// Adds to `grad_log_dt` (groups) what the gradients of those matrices give.
template <typename T>
void add_log_dt_gradient(const Timescales& timescales, const StepMatrices& matrices,
                         const T* grad_A, const T* grad_B, double* grad_log_dt);

}  // namespace lagssm::cpu
