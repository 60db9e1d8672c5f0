// The CPU kernels. Signals have any strides; everything else is contiguous. A null pointer means
// "absent" for an input and "not wanted" for an output. Outputs past a row's end are not written,
// nor is the final state of a row of length 0.
#pragma once

#include "lagssm/cpu/tables.h"

namespace lagssm::cpu {

template <typename T>
struct Forward {
  Signal<const T> u;
  const T* C = nullptr;        ///< (channels, size)
  const T* D = nullptr;        ///< (channels)
  const T* initial = nullptr;  ///< (batch, channels, size)
  Signal<T> y{};
  T* final = nullptr;

  /// Also add the gradients of sum(weights * y) to grad_C and grad_D.
  ///
  /// This is all of backward when no state goes in or out. A convolution's adjoint is the same
  /// convolution in reversed time, so running on grad_y reversed, with u as the weights, gives
  /// grad_u as `y`, and grad_C and grad_D, without the forward states.
  Signal<const T> weights{};
  T* grad_C = nullptr;
  T* grad_D = nullptr;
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

  Signal<T> grad_u{};
  T* grad_A = nullptr;  ///< (groups, size, size)
  T* grad_B = nullptr;  ///< (groups, size)
  T* grad_C = nullptr;
  T* grad_D = nullptr;
  T* grad_initial = nullptr;
};

/// The chunked algorithm: linear in the length, for any arguments.
template <typename T>
void chunked_forward(const Problem& problem, const TableSet<T>& tables, const Forward<T>& args);

template <typename T>
void chunked_backward(const Problem& problem, const TableSet<T>& tables, const Backward<T>& args);

/// The same as chunked_forward, sharing time between threads when there are too few sequences.
template <typename T>
void segmented_forward(const Problem& problem, const TableSet<T>& tables, const Forward<T>& args);

/// Convolves with the impulse response: quadratic in the length, but with no table per channel.
/// Takes no initial state.
template <typename T>
void direct_forward(const Problem& problem, const TableSet<T>& tables, const Forward<T>& args);

/// One sample at a time in float64, with no tables. Takes no weights.
template <typename T>
void stepped_forward(const Problem& problem, const double* A, const double* B,
                     const Forward<T>& args);

/// Every state, (batch, length, channels, size), from tables with a chunk of 1.
template <typename T>
void states_forward(const Problem& problem, const TableSet<T>& tables, const Forward<T>& args,
                    T* states);

/// `states` is read only for grad_A.
template <typename T>
void states_backward(const Problem& problem, const TableSet<T>& tables, const Backward<T>& args,
                     const T* states, const T* grad_states);

}  // namespace lagssm::cpu
