// At a small dt, A is so near a rotation that float32 cannot hold it: that of its carrier, or with
// no carrier the identity. So the kernels keep the rotation and the small rest apart, and add the
// rotation's two terms last, which rounds the whole state as seldom as can be.
#pragma once

#include <cmath>

#include "lagssm/cuda/kernels/few/walk.cuh"

namespace lagssm::cuda {

/// Multiplies a state of real parts above imaginary ones by cosine + i sine. An odd last entry,
/// which under first-order hold is the previous sample, is only scaled.
struct Rotation {
  /// Subtracts from A the rotation of its first real and imaginary part, or the identity if they
  /// have none, and returns that. `low` is what rounding A lost.
  template <typename T, int Width>
  static __device__ Rotation take_from(int size, State<T, Width> (&A)[Width],
                                       const State<T, Width> (&low)[Width]) {
    Rotation own;
    const auto subtract = [&](int i, int j, float part) { A[i][j] = (A[i][j] - part) + low[i][j]; };
#pragma unroll
    for (int half = (Width + 3) / 4; half <= Width / 2; ++half) {
      if (half == size / 2 && std::abs(A[0][0] - A[half][half]) < T(1e-7) &&
          std::abs(A[0][half] + A[half][0]) < T(1e-7) &&
          std::abs(A[0][0]) + std::abs(A[half][0]) < 2) {
        own = {static_cast<float>(A[0][0]), static_cast<float>(A[half][0])};
#pragma unroll
        for (int n = 0; n < half; ++n) {
          subtract(n + half, n, own.sine);
          subtract(n, n + half, -own.sine);
        }
      }
    }
#pragma unroll
    for (int n = 0; n < Width; ++n) subtract(n, n, n < size ? own.cosine : 0);
    return own;
  }

  __device__ Rotation transposed() const { return {cosine, -sine}; }

  /// The rotated state, plus `sum`.
  template <typename T, int Width>
  __device__ State<T, Width> apply(int size, const State<T, Width>& state,
                                   const State<T, Width>& sum) const {
    return add_real(cosine, state, add_imaginary(sine, size, state, sum));
  }

  /// What `result` of `apply` lacks. It is exact where the cosine or the sine is small.
  template <typename T, int Width>
  __device__ State<T, Width> rounding_of(int size, const State<T, Width>& state,
                                         State<T, Width> sum, const State<T, Width>& result) const {
    sum.add(-1, add_imaginary(-sine, size, state, add_real(-cosine, state, result)));
    return sum;
  }

  float cosine = 1;
  float sine = 0;

 private:
  template <typename T, int Width>
  static __device__ State<T, Width> add_real(float factor, const State<T, Width>& state,
                                             State<T, Width> sum) {
#pragma unroll
    for (int n = 0; n < Width; ++n) sum[n] = std::fma(T{factor}, state[n], sum[n]);
    return sum;
  }

  // Registers cannot be indexed, so each size that takes this width has its own code.
  template <typename T, int Width>
  static __device__ State<T, Width> add_imaginary(float factor, int size,
                                                  const State<T, Width>& state,
                                                  State<T, Width> sum) {
#pragma unroll
    for (int half = Width / 4; half <= Width / 2; ++half) {
      if (factor == 0 || half != size / 2) continue;
#pragma unroll
      for (int n = 0; n < half; ++n) {
        sum[n] = std::fma(T{-factor}, state[n + half], sum[n]);
        sum[n + half] = std::fma(T{factor}, state[n], sum[n + half]);
      }
    }
    return sum;
  }
};

}  // namespace lagssm::cuda
