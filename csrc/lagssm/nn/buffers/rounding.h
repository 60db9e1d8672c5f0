// Tells what a cast did to float64 values, also after they were cast back.
#pragma once

#include <ATen/core/Tensor.h>

namespace lagssm::detail {

/// 0 for float64, which is what the buffers are meant to be.
double epsilon_of(at::ScalarType type);

/// The epsilon of the coarsest floating type that holds every value exactly.
double coarseness(const at::Tensor& values);

/// Whether that is the epsilon of float16 or bfloat16.
bool is_half(double epsilon);

/// Whether `given` is `exact`, but for rounding and averaging in a type with that epsilon.
bool matches(double given, double exact, double epsilon);

/// Likewise, and but for the error of computing `exact`, a CPU tensor, on another machine.
bool matches(const at::Tensor& given, const at::Tensor& exact, double epsilon);

}  // namespace lagssm::detail
