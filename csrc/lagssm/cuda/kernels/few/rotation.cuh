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
  /// That of the first real and imaginary part in a group's A, or the identity if they have none.
  /// All threads of the warp must call this together.
  template <typename T>
  static __device__ Rotation in(const double* A, int size, int64_t group,
                                const StagedTile<T>& tile) {
    if (size < 2) return {};
    tile.template gather<4>(group, [&](int64_t own, int corner) {
      const int64_t half = size / 2;
      return static_cast<T>(A[(own * size + corner / 2 * half) * size + corner % 2 * half]);
    });
    const T* const corners = tile.own_row();
    const bool rotates = std::abs(corners[0] - corners[3]) < T(1e-7) &&
                         std::abs(corners[1] + corners[2]) < T(1e-7) &&
                         std::abs(corners[0]) + std::abs(corners[2]) < 2;
    if (!rotates) return {};
    return {static_cast<float>(corners[0]), static_cast<float>(corners[2])};
  }

  __device__ float entry(int size, int i, int j) const {
    const int half = size / 2;
    if (i == j) return cosine;
    if (i == j + half && j < half) return sine;
    return j == i + half && i < half ? -sine : 0;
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
