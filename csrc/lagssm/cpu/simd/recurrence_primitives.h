// The loops of the recurrent algorithm. Each lane of a vector is a sequence with matrices of its
// own, so every number below stands for one vector.
#pragma once

#include "lagssm/cpu/simd/lane_primitives.h"

namespace lagssm::cpu {

/// The largest N that these loops take. Beyond it, other algorithms are faster.
inline constexpr int64_t kFewStates = 10;

/// Where each coefficient lies in their array, counted in vectors.
struct CoefficientLayout {
  constexpr int64_t A(int64_t n, int64_t m) const { return n * size + m; }
  constexpr int64_t B(int64_t n) const { return size * size + n; }
  constexpr int64_t C(int64_t n) const { return B(size) + n; }
  constexpr int64_t D() const { return C(size); }
  /// A[n][n] - 1, subtracted in float64: at a small dt, float32 cannot tell A[n][n] from 1.
  constexpr int64_t diagonal_change(int64_t n) const { return D() + 1 + n; }
  constexpr int64_t count() const { return diagonal_change(size); }

  int64_t size;
};

/// The most samples for which a state is a fixed base plus an offset: see recurrence.h.
inline constexpr int64_t kLongestStretch = 32;

/// For each sample: state = A state + B input, and output = C state + D input.
template <typename T>
struct Recurrence {
  int64_t size;
  bool triangular;    ///< A is zero above its diagonal
  int64_t sequences;  ///< the lanes of the inputs, outputs and weights that exist
  const T* coefficients;
  T* state;  ///< in and out: `size` vectors, and then what rounding them has left over
  int64_t samples = 0;
  Rows<const T> inputs{};
  Rows<T> outputs{};  ///< may be null
  Rows<T> history{};  ///< gets the state that each sample starts from; may be null

  /// The samples end before their stretch does, so the offsets are not yet moved into the bases.
  bool is_mid_stretch = false;

  /// For each sample, a bit for each lane whose state is cleared before it. May be null.
  Rows<const uint32_t> resets{};

  /// If these are given, `sums` (size + 1) gains the sum of weight times [state, input].
  Rows<const T> weights{};
  T* sums = nullptr;

  /// If this (size) is given too, it gains the sum of weight times a ramp times the state that the
  /// sample starts from.
  T* ramped_sums = nullptr;
  T ramp_start = 0;
  T ramp_step = 0;

  /// If given, each stretch starts from the next of these states, with no base: on a narrow band,
  /// an offset would grow to twice the state. There must be no resets.
  const T* stretch_starts = nullptr;
};

/// sums[n][m] += left[t][size - 1 - n] right[t][m], over the samples t.
template <typename T>
struct OuterProducts {
  int64_t size;
  int64_t samples;
  const T* left;
  const T* right;
  T* sums;
};

template <typename T>
struct RecurrencePrimitives {
  void (*run)(const Recurrence<T>& recurrence);
  void (*run_with_sums)(const Recurrence<T>& recurrence);  ///< the same, if there may be weights
  /// states = those after 0, L / 2 and all L samples. The table's rows have `size` vectors each:
  /// the responses to L / 2 inputs, and then the columns of A^(L / 2). `power` has those of A^L.
  void (*jump)(const Recurrence<T>& recurrence, const T* table, const double* power, T* states);
  /// out = A vector, in each of T's lanes, for that table. A is by columns.
  void (*apply_in_float64)(int64_t size, const double* A, const double* vector, double* out);
  void (*add_outer_products)(const OuterProducts<T>& products);
};

}  // namespace lagssm::cpu
