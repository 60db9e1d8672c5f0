// On a carrier, the state turns at every sample, so each step rounds the whole of it. A steady tone
// repeats those errors, and in float32 a memory of 1,000 samples adds them up to 1e-4.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

namespace lagssm::cpu {

/// Whether the (size, size) matrix fades slowly, and turns much faster than it fades.
inline bool is_narrow_band(const double* A, int64_t size, double most_fading = 1.5e-2) {
  constexpr double kMostTurning = 16;  // times the fading
  double slowest = 1;
  double fading = 0;  // both summed over the rows
  double turning = 0;
  for (int64_t n = 0; n < size; ++n, A += size) {
    double squares = 0;
    for (int64_t m = 0; m < size; ++m) squares += A[m] * A[m];
    if (squares == 0) continue;  // the previous sample, under first-order hold
    slowest = std::min(slowest, std::abs(1 - squares) / 2);
    fading += std::abs(1 - squares) / 2;
    turning += std::sqrt(std::abs(squares - 2 * A[n] + 1));
  }
  return slowest < most_fading && turning > kMostTurning * fading;
}

}  // namespace lagssm::cpu
