// HiPPO-LegS with a step of any size, in O(N^2 / 2), for few states. The CPU and CUDA share it.
//
// Let b[i] be the mean of the past under Bernstein polynomial i, and x[i] = i! b[i]. A step d
// shrinks every position by q = exp(-d), which is de Casteljau's subdivision. With p = 1 - q, and
// z[i] = x[i] - i! u for the input u:
//
//   x'[i] - i! u = q^(i+1) (z[i] + sum over k >= 1 of z[i+k] p^k / k!)
//   dx'[i] / dd  = x'[i+1] - (i + 1) x'[i],   where x'[N] = N! u
//
// The Legendre state is a fixed matrix times x. Its condition grows as 2^N, which limits N.
#pragma once

#include <cstdint>

#ifdef __CUDACC__
#define LAGSSM_SHARED __host__ __device__ __forceinline__
#define LAGSSM_SHARED_UNROLL _Pragma("unroll")
#else
// Always inlined, so that no copy compiled for one instruction set serves another.
#define LAGSSM_SHARED __attribute__((always_inline)) inline
#define LAGSSM_SHARED_UNROLL _Pragma("GCC unroll 8")
#endif

namespace lagssm {

inline constexpr int kBernsteinStates = 8;

/// A longer step is cut to this, which already keeps nothing of the past.
inline constexpr float kLongestStep = 80;

template <typename T>
LAGSSM_SHARED constexpr T factorial(int n) {
  return n < 2    ? 1
         : n == 2 ? 2
         : n == 3 ? 6
         : n == 4 ? 24
         : n == 5 ? 120
         : n == 6 ? 720
         : n == 7 ? 5040
                  : 40320;
}

/// One step, for numbers of type T, or for vectors V of them. It gives changes of the state and not
/// the state itself, since at a small step float32 could not add one to the other.
template <int N, typename T, typename V = T>
struct BernsteinStep {
  LAGSSM_SHARED explicit BernsteinStep(V p) {
    const V q = T(1) - p;
    lost[0] = p;
    passed[0] = p * q;
    kept[0] = q;
    LAGSSM_SHARED_UNROLL for (int i = 1; i < N; ++i) {
      lost[i] = lost[i - 1] + passed[i - 1];
      passed[i] = passed[i - 1] * q;
      kept[i] = kept[i - 1] * q;
      ratio[i] = p * (T(1) / T(i));
    }
  }

  /// The state is base + offset, and the offset takes the change. `rest` gets x' - i! u, free of
  /// the cancellation that a long step would cause.
  LAGSSM_SHARED void advance(const V (&base)[N], V (&offset)[N], V u, V* rest = nullptr) const {
    V z[N];
    LAGSSM_SHARED_UNROLL for (int i = 0; i < N; ++i) z[i] =
        (base[i] - factorial<T>(i) * u) + offset[i];
    LAGSSM_SHARED_UNROLL for (int i = 0; i < N; ++i) {
      V sum = z[N - 1];
      LAGSSM_SHARED_UNROLL for (int j = N - 2; j > i; --j) sum = z[j] + ratio[j - i + 1] * sum;
      if (rest != nullptr) rest[i] = i + 1 < N ? kept[i] * z[i] + passed[i] * sum : kept[i] * z[i];
      if (i + 1 < N) offset[i] += passed[i] * sum;
      offset[i] -= lost[i] * z[i];  // last, since z[i] waits for the last step's offset
    }
  }

  /// The transpose. `whole` is the gradient of the state after the step, and `offset` takes its
  /// change. Returns the gradient of u.
  LAGSSM_SHARED V retreat(const V (&whole)[N], V (&offset)[N]) const {
    V of_u = lost[0] * whole[0];
    offset[0] -= of_u;
    LAGSSM_SHARED_UNROLL for (int j = 1; j < N; ++j) {
      V sum = passed[0] * whole[0];
      LAGSSM_SHARED_UNROLL for (int i = 1; i < j; ++i) sum =
          passed[i] * whole[i] + ratio[j - i + 1] * sum;
      const V fall = lost[j] * whole[j] - sum;
      offset[j] -= fall;
      of_u += factorial<T>(j) * fall;
    }
    return of_u;
  }

  /// The gradient of the step, from the state after it and that state's gradient. The state's
  /// `rest`, with u = 0, gives the same.
  static LAGSSM_SHARED V slope(const V (&whole)[N], const V (&after)[N], V u) {
    V sum = whole[N - 1] * (factorial<T>(N) * u - T(N) * after[N - 1]);
    LAGSSM_SHARED_UNROLL for (int i = 0; i + 1 < N; ++i) sum +=
        whole[i] * (after[i + 1] - T(i + 1) * after[i]);
    return sum;
  }

  V lost[N];     ///< 1 - q^(i+1)
  V kept[N];     ///< q^(i+1)
  V passed[N];   ///< p q^(i+1)
  V ratio[N]{};  ///< p / i, for Horner's rule
};

}  // namespace lagssm
