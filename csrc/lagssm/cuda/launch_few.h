// The kernels for few states, each as a struct of its arguments.
//
// A thread holds one sequence's state in registers, and runs the recurrence over one chunk. It does
// so twice: from zero, to find what the chunk adds to the state, and then from the true state,
// which has been carried from chunk to chunk in between. No tables are kept.
#pragma once

#include "lagssm/bernstein_basis.h"
#include "lagssm/cuda/launch.h"

namespace lagssm::cuda {

/// A value that is carried from chunk to chunk: the state, or against time its gradient.
template <typename T>
struct Carried {
  /// (items, channels, width). First what each chunk adds, and then the value that enters it.
  T* values = {};
  Vectors<const T> first = {};
  Vectors<T> last = {};
};

/// What these kernels see of a call. States are padded with zeros to `Width`.
template <typename T, int Width>
struct FewCall {
  /// A chunk's terms of the gradients of C, D, B and A start at these indices.
  static constexpr int kOfC = 0, kOfD = Width, kOfB = Width + 1, kOfA = 2 * Width + 1;
  static constexpr int kTerms = kOfA + Width * Width;

  /// How many of a row's samples are in `count` chunks from `first` on.
  LAGSSM_HOST_DEVICE int64_t samples_in(int64_t row, int64_t first, int64_t count) const {
    const int64_t rest = chunking.problem.length_of(row) - first * chunk;
    return rest < 0 ? 0 : rest < count * chunk ? rest : count * chunk;
  }

  Chunking chunking;
  int chunk;  ///< its length: kChunk, or 32 or 64 where that would leave the device idle
  const double* A;
  const double* B;
  const T* C;
  const T* D;
  Samples u;           ///< its order is that of the pass: forward or from_end
  const bool* resets;  ///< (batch, length)

  int runs;         ///< threads that share the carrying of one sequence
  int levels;       ///< of `powers`
  double* powers;   ///< A^(2^level): (levels, Width, Width, groups), for coalesced loads
  bool* has_reset;  ///< (items)
  Carried<T> state = {};
  Carried<T> gradient = {};

  Samples grad_y = {};
  const T* grad_states = {};  ///< (batch, length, channels, N)
};

/// Finds what each chunk adds to the carried values. A few more blocks take the powers of A.
template <typename T, int Width>
struct FewPush {
  FewCall<T, Width> call;
};

/// Carries the values along each sequence, in float64.
template <typename T, int Width>
struct FewCarry {
  FewCall<T, Width> call;
};

template <typename T, int Width>
struct FewOutputs {
  FewCall<T, Width> call;
  Samples y;
  T* states;  ///< (batch, length, channels, N)
};

template <typename T, int Width>
struct FewGradients {
  FewCall<T, Width> call;
  Samples grad_u;
  bool learns_matrices;
  T* terms;  ///< (kTerms, items, channels), or without `learns_matrices` only those of C and D
};

/// Sums the terms over the items, and for A and B over each timescale's channels too.
template <typename T, int Width>
struct FewSums {
  Chunking chunking;
  const T* terms;
  T* grad_C;
  T* grad_D;
  double* grad_A;
  double* grad_B;
};

/// One number for each timescale, in float32 or float64.
struct Numbers {
  void* data = nullptr;
  bool is_double = false;
};

/// The same three as in ops::Call, or their gradients.
struct Timing {
  Numbers log_dt;
  Numbers carrier;
  Numbers carrier_shift;
};

/// A call of LegS with a step for each sample and channel: see ../bernstein.h. It has no A, B or
/// powers. It runs `Width` states, of which the first N do not depend on the rest. Carried values
/// are Legendre states.
template <typename T, int Width>
struct AdaptiveCall : FewCall<T, Width> {
  /// Longer chunks would not leave backward's states room in shared memory.
  static constexpr int kLongestChunk = 64;

  Samples steps;
  Numbers log_dt;   ///< the logarithms of what the steps are multiplied by; may be absent
  double* elapsed;  ///< (items, channels): the sum of each chunk's scaled steps
  BernsteinBasis<Width> basis;
};

template <typename T, int Width>
struct AdaptivePush {
  AdaptiveCall<T, Width> call;
};

template <typename T, int Width>
struct AdaptiveCarry {
  AdaptiveCall<T, Width> call;
};

template <typename T, int Width>
struct AdaptiveOutputs {
  AdaptiveCall<T, Width> call;
  Samples y;
};

template <typename T, int Width>
struct AdaptiveGradients {
  AdaptiveCall<T, Width> call;
  Samples grad_u;
  Samples grad_steps;
  T* terms;  ///< as in FewGradients, with that of log_dt in place of each of B's
};

/// From learned timescales and carriers to the matrices of a step; or from the gradients of those
/// matrices back to `grads`.
struct Discretize {
  int64_t groups;
  int size;        ///< of the generator, which is half the state on carriers
  int hold_order;  ///< 0 for dirac, 1 for zoh and 2 for foh
  const double* generator;
  const double* impulse;
  Timing timing;
  double* A = {};
  double* B = {};
  const double* grad_A = {};
  const double* grad_B = {};
  Timing grads = {};
};

}  // namespace lagssm::cuda
