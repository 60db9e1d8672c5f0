// The CUDA dispatch key: the tensor's device, and its current stream.
#include <c10/cuda/CUDAGuard.h>
#include <c10/cuda/CUDAStream.h>

#include "lagssm/cuda/self_check.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/keys.h"

namespace lagssm::cuda {
namespace {

ops::Results forward_on_device(const ops::Call& call) {
  if (ops::is_cuda_portable()) return ops::without_kernels(call);
  if (!call.u.is_cuda()) ops::check_call(call);  // names the operand that is on another device
  if (!ops::has_cuda_kernels(call)) return ops::without_kernels(call);
  const c10::cuda::CUDAGuard guard(call.u.device());
  return checked_forward(c10::cuda::getCurrentCUDAStream().stream(), call);
}

void backward_on_device(const ops::Call& call, const at::Tensor& states, const ops::Results& grads,
                        const ops::Floats& results) {
  const c10::cuda::CUDAGuard guard(call.u.device());
  checked_backward(c10::cuda::getCurrentCUDAStream().stream(), call, states, grads, results);
}

}  // namespace

TORCH_LIBRARY_IMPL(lagssm, CUDA, library) {
  ops::device_of_cuda_kernels = at::kCUDA;
  ops::register_kernels<forward_on_device, backward_on_device>(library);
}

}  // namespace lagssm::cuda
