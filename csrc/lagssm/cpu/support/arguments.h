// What the CPU kernels take. Signals have any strides; everything else is contiguous. A null
// pointer means "absent" for an input and "not wanted" for an output. Outputs past a row's end are
// not written, nor is the final state of a row of length 0.
#pragma once

#include "lagssm/problem.h"

namespace lagssm::cpu {

struct StepMatrices {
  const double* A;  ///< (groups, size, size)
  const double* B;  ///< (groups, size)
};

template <typename T>
struct Forward {
  Signal<const T> u;
  const T* C = nullptr;        ///< (channels, size)
  const T* D = nullptr;        ///< (channels)
  const T* initial = nullptr;  ///< (batch, channels, size)
  Signal<T> y{};
  T* final = nullptr;
  T* states = nullptr;  ///< (batch, length, channels, size)

  /// (batch, length): the state is cleared before these samples, in the order that the problem
  /// runs. Only the recurrent algorithm takes them. The others run on the pieces between them.
  Signal<const bool> resets{};

  /// Also add the gradients of sum(weights * y) to grad_C and grad_D.
  ///
  /// This is all of backward when no state goes in or out. A convolution's adjoint is the same
  /// convolution in reversed time, so running on grad_y reversed, with u as the weights, gives
  /// grad_u as `y`, and grad_C and grad_D, without the forward states.
  Signal<const T> weights{};
  bool ramps_weights = false;  ///< times t + 1, for timescales/initial_state.h; only in `chunked`
  T* grad_C = nullptr;
  T* grad_D = nullptr;
  double* grad_log_dt = nullptr;  ///< (groups), where the taps are made from timescales
};

/// Gradients of parameters are added to what the arrays hold.
template <typename T>
struct Backward {
  Signal<const T> u;
  const T* C = nullptr;
  const T* D = nullptr;
  const T* initial = nullptr;
  Signal<const T> grad_y{};
  const T* grad_final = nullptr;
  const T* states = nullptr;  ///< as forward gave them; read only for grad_A
  const T* grad_states = nullptr;
  Signal<const bool> resets{};

  Signal<T> grad_u{};
  T* grad_A = nullptr;  ///< (groups, size, size)
  T* grad_B = nullptr;  ///< (groups, size)
  T* grad_C = nullptr;
  T* grad_D = nullptr;
  T* grad_initial = nullptr;
  double* grad_decays = nullptr;  ///< (batch, length, groups)
  double* grad_log_dt = nullptr;  ///< (groups)

  /// grad_A need only be right for changes of A that commute with A, as one of dt does.
  bool changes_commute = false;
};

}  // namespace lagssm::cpu
