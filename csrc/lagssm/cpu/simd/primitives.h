// The few loops that are compiled once per instruction set. Every algorithm is built from them, and
// is compiled once. Nothing here may pull in containers: their inline code would be shared between
// the copies, and leak AVX into the baseline.
#pragma once

#include <cstdint>

#include "lagssm/cpu/simd/adaptive_primitives.h"
#include "lagssm/cpu/simd/lane_primitives.h"
#include "lagssm/cpu/simd/pool_primitives.h"
#include "lagssm/cpu/simd/recurrence_primitives.h"
#include "lagssm/cpu/simd/stream_primitives.h"

namespace lagssm::cpu {

/// Widths of products are multiples of this, the widest vector.
inline constexpr int64_t kPad = 16;

/// Which half of the right factor is zero, and so skipped. Such a factor must be square.
enum class Shape : uint8_t { dense, upper, lower };

/// Cache lines that will be needed soon. Products fetch a few per step, under their arithmetic.
struct Prefetch {
  struct Run {
    uintptr_t address;
    int64_t stride;
    int64_t lines;
  };
  Run* next = nullptr;
  Run* end = nullptr;
};

/// out[r][c] (+)= sum_k left[r][k] right[k][c] (+ diagonal[c] left[r][c])
template <typename T>
struct Product {
  int64_t rows;
  int64_t depth;
  int64_t columns;
  Rows<const T> left;
  Rows<const T> right;
  Rows<T> out;
  bool accumulate = false;
  Shape shape = Shape::dense;
  bool left_transposed = false;  ///< read left[k][r]; dense only, and with no diagonal
  const T* diagonal = nullptr;
  Prefetch* prefetch = nullptr;
};

/// A matrix with any strides.
template <typename T>
struct Strided {
  T* data;
  int64_t row_stride;
  int64_t column_stride;
};

/// changes = (A - I) states for each row, as varying_steps/stepper.h derives it.
template <typename T>
struct LegsChange {
  int64_t width;
  int64_t rows;
  double shrink;        ///< s
  double gap;           ///< 1 - s, to its last digit
  const T* weights;     ///< for each m and each vector of n from 1 on: of the slope, then of F
  const double* norms;  ///< (width + 1): r_n, and zeros beyond the state's size
  const double* states;
  double* changes;
  double* powers;  ///< scratch: (width)
  T* scratch;      ///< (13 width), and zeros at first
};

template <typename T>
struct Primitives {
  void (*multiply)(const Product<T>& product);

  /// out[r][c] = sum_k left[r][k] right[c][k], for any sizes. Reads only the first six fields.
  void (*multiply_transposed)(const Product<T>& product);

  /// out[j] (+)= sum_{i <= j} signal[i] kernel[j - i]. `length` is a multiple of kPad, and the kPad
  /// entries before `kernel` are zero.
  void (*convolve)(int64_t length, const T* signal, const T* kernel, T* out, bool accumulate);

  /// Copy between any strides and contiguous rows, transposing or reversing in registers.
  void (*gather)(int64_t rows, int64_t columns, Strided<const T> from, Rows<T> to);
  void (*scatter)(int64_t rows, int64_t columns, Rows<const T> from, Strided<T> to);

  /// out[n][j] = P_n(2 scale z[j] - 1) for n < size, with ratios[n] = n / (n + 1).
  void (*legendre)(int64_t size, int64_t width, const T* z, T scale, const T* ratios, T* out);

  void (*legs_change)(const LegsChange<T>& step);

  /// out[j] = a x[j] + b x[j + 1] + c x[j + 2], in float64.
  void (*stencil)(int64_t count, const T* x, double a, double b, double c, double* out);

  /// out = state, in float64.
  void (*widen)(int64_t size, const T* state, double* out);

  /// Ends a step: state += u B. Returns C . state and rounds the state into `out`, unless null.
  double (*absorb)(int64_t size, double* state, double u, const double* B, const T* C, T* out);

  /// Runs register-only multiply-adds and returns how many: the benchmark's yardstick.
  int64_t (*spin)(int64_t rounds, T* sink);

  AdaptivePrimitives<T> adaptive;
  LanePrimitives<T> by_lane;
  PoolPrimitives<T> pool;
  RecurrencePrimitives<T> recurrence;
  StreamPrimitives<T> stream;
};

inline constexpr int64_t kCacheLine = 64;  ///< in bytes

struct InstructionSet {
  const char* name;
  Primitives<float> single;
  Primitives<double> twice;

  /// Whether `count` cache lines of `given` equal those of `copy`, bit for bit. The lines of `copy`
  /// that `is_zero` marks are taken to be zeros, and are not read.
  bool (*has_lines)(int64_t count, const char* given, const char* copy, const uint8_t* is_zero);

  /// Rows of `mixed` hold values and then gates. Forward, `other` is x; backward, the gradient.
  using Gate = void (*)(int64_t rows, int64_t channels, const float* mixed, const float* other,
                        float* out);
  Gate gate;
  Gate gate_backward;

  /// From the gradient of an activation's result to that of its argument. `out` may be `grad`.
  using Slope = void (*)(int64_t count, const float* result, const float* grad, float* out);
  Slope tanh_backward;
  Slope exp_backward;

  void (*add)(int64_t count, const float* part, float* sum);
};

/// The widest set that the processor has, or the one named by LAGSSM_ISA.
const InstructionSet& instruction_set();

template <typename T>
const Primitives<T>& primitives() {
  static const InstructionSet& chosen = instruction_set();
  if constexpr (sizeof(T) == sizeof(float)) {
    return chosen.single;
  } else {
    return chosen.twice;
  }
}

}  // namespace lagssm::cpu
