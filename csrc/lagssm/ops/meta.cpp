// Shapes without data, for torch.compile, torch.export and the meta device.
#include "lagssm/ops/checks.h"
#include "lagssm/ops/keys.h"

namespace lagssm::ops {
namespace {

Results meta_forward(const Call& call) {
  check_call(call);
  return empty_results(call);
}

// The gradients are allocated already, and have no data to fill.
void meta_backward(const Call& /*call*/, const at::Tensor& /*states*/, const Results& /*grads*/,
                   const Floats& /*results*/) {}

}  // namespace

TORCH_LIBRARY_IMPL(lagssm, Meta, library) {
  register_kernels<meta_forward, meta_backward>(library);
}

// Only so that the checks refuse nested tensors in inference mode too.
TORCH_LIBRARY_IMPL(lagssm, NestedTensorCPU, library) { register_kernels<meta_forward>(library); }
TORCH_LIBRARY_IMPL(lagssm, NestedTensorCUDA, library) { register_kernels<meta_forward>(library); }

}  // namespace lagssm::ops
