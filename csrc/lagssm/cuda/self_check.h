// Before the kernels first run on a device, a few tiny calls hold them to the float64 loop.
#pragma once

#include "lagssm/cuda/launch.h"
#include "lagssm/ops/call.h"

namespace lagssm::cuda {

/// Runs the check now. Returns what went wrong, or nothing.
std::string first_fault(at::Device device);

/// As `forward` and `backward` in sequence.h, on a device whose kernels pass the check. On any
/// other they take the portable form, after one warning.
ops::Results checked_forward(Stream stream, const ops::Call& call);
void checked_backward(Stream stream, const ops::Call& call, const at::Tensor& states,
                      const ops::Results& grads, const ops::Floats& results);

}  // namespace lagssm::cuda
