// Under autocast, operands may come in any mix of float32 and half types, as for nn.Linear. The
// kernels compute in float32 anyway, so nothing is rounded, and y keeps the dtype of u.
#include "lagssm/ops/registration.h"

namespace lagssm::ops {
namespace {

Results autocast_forward(const Operands& operands, Request request) {
  const c10::impl::ExcludeDispatchKeyGuard below_autocast(c10::autocast_dispatch_keyset);
  Operands x = operands;
  for (const auto member : kFloats) {
    at::Tensor& operand = x.*member;
    if (operand.defined() && x.u.defined() && operand.dtype() != x.u.dtype() &&
        c10::isReducedFloatingType(operand.scalar_type())) {
      operand = operand.to(at::kFloat);
    }
  }
  return dispatch(x, request);
}

}  // namespace

TORCH_LIBRARY_IMPL(lagssm, AutocastCPU, library) { register_forward<autocast_forward>(library); }
TORCH_LIBRARY_IMPL(lagssm, AutocastCUDA, library) { register_forward<autocast_forward>(library); }
TORCH_LIBRARY_IMPL(lagssm, AutocastMPS, library) { register_forward<autocast_forward>(library); }
TORCH_LIBRARY_IMPL(lagssm, AutocastXPU, library) { register_forward<autocast_forward>(library); }

}  // namespace lagssm::ops
