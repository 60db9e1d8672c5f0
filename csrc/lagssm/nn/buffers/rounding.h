// Tells what a cast did to float64 values, also after they were cast back.
#pragma once

#include <ATen/ops/allclose.h>

namespace lagssm::detail {

inline constexpr double kSmallestFloat16 = 0x1p-24;
inline constexpr double kComputingError = 1e-8;  // of the largest entry

/// 0 for float64, which is what the buffers are meant to be.
inline double epsilon_of(at::ScalarType type) {
  if (type == at::kBFloat16) return 0x1p-7;
  if (type == at::kHalf) return 0x1p-10;
  return type == at::kFloat ? 0x1p-23 : 0;
}

/// The epsilon of the coarsest floating type that holds every value exactly.
inline double coarseness(const at::Tensor& values) {
  const auto fits_in = [&](at::ScalarType type) {
    return values.scalar_type() == type || values.to(type).to(values.scalar_type()).equal(values);
  };
  if (!fits_in(at::kFloat)) return 0;
  if (fits_in(at::kBFloat16)) return epsilon_of(at::kBFloat16);
  return epsilon_of(fits_in(at::kHalf) ? at::kHalf : at::kFloat);
}

/// Whether that is the epsilon of float16 or bfloat16.
inline bool is_half(double epsilon) { return epsilon > epsilon_of(at::kFloat); }

// A mean in float32 or float64 rounds many times.
inline double relative_slack(double epsilon) {
  return is_half(epsilon) ? epsilon : std::max(32 * epsilon, 1e-12);
}

/// Whether `given` is `exact`, but for rounding and averaging in a type with that epsilon.
inline bool matches(double given, double exact, double epsilon) {
  const double underflow = epsilon == epsilon_of(at::kHalf) ? kSmallestFloat16 : 0;
  return std::abs(given - exact) <= relative_slack(epsilon) * std::abs(exact) + underflow;
}

/// Likewise, and but for the error of computing `exact`, a CPU tensor, on another machine.
inline bool matches(const at::Tensor& given, const at::Tensor& exact, double epsilon) {
  if (given.sizes() != exact.sizes()) return false;
  const double slack = relative_slack(epsilon);
  const auto largest = exact.abs().max().item<double>();
  // In float32, `exact` may come from a dt that was itself rounded.
  const double floor = is_half(epsilon) ? kSmallestFloat16 : slack * largest;
  return at::allclose(given.cpu().to(at::kDouble), exact, slack, floor + kComputingError * largest);
}

}  // namespace lagssm::detail
