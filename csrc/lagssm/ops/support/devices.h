// Some devices, such as Apple's, have no float64. What needs it then stays on the CPU.
#pragma once

#include "lagssm/ops/call.h"

namespace lagssm::ops {

bool has_float64(at::Device device);

/// Where float64 tensors live for work on `device`.
inline at::Device precise_device(at::Device device) {
  return has_float64(device) ? device : at::kCPU;
}

/// The tensor in float64, on its precise device.
inline at::Tensor to_precise(const at::Tensor& tensor) {
  const at::Tensor placed = has_float64(tensor.device()) ? tensor : tensor.cpu();
  return placed.scalar_type() == at::kDouble ? placed : placed.to(at::kDouble);
}

/// Runs `forward` on CPU copies, and moves its results to the device of u. Differentiable.
Results by_way_of_the_cpu(ForwardFunction forward, const Call& call);

}  // namespace lagssm::ops
