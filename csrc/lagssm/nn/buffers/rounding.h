// Recognises float64 values that were rounded to a narrower type, also after they were cast back.
#pragma once

#include <ATen/ops/allclose.h>

namespace lagssm::detail {

/// 0 for float64, which is what the buffers are meant to be.
inline double epsilon_of(at::ScalarType type) {
  if (type == at::kBFloat16) return 0x1p-7;
  return type == at::kHalf ? 0x1p-10 : type == at::kFloat ? 0x1p-23 : 0;
}

inline bool is_half(double epsilon) { return epsilon > epsilon_of(at::kFloat); }

/// The epsilon of the coarsest floating type that holds every value exactly.
inline double coarseness(const at::Tensor& values) {
  for (const at::ScalarType type : {at::kBFloat16, at::kHalf, at::kFloat}) {
    if (values.to(type).to(values.scalar_type()).equal(values)) return epsilon_of(type);
  }
  return 0;
}

/// Whether `given` is `exact`, but for rounding and averaging in a type with that epsilon. A matrix
/// may also have been computed on another machine, or from a dt that was itself rounded.
inline bool matches(const at::Tensor& given, const at::Tensor& exact, double epsilon) {
  if (given.sizes() != exact.sizes()) return false;
  const double relative = is_half(epsilon) ? epsilon : std::max(32 * epsilon, 1e-12);
  double absolute = is_half(epsilon) ? 0x1p-24 : 0;  // the smallest float16
  if (exact.dim() > 1)
    absolute += (1e-8 + (is_half(epsilon) ? 0 : relative)) * exact.abs().max().item<double>();
  return at::allclose(given.cpu().to(at::kDouble), exact, relative, absolute);
}

}  // namespace lagssm::detail
