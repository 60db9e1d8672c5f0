// Under autocast, operands may come in any mix of float32 and half types, as for nn.Linear. The
// kernels compute in float32 anyway, so nothing is rounded, and y keeps the dtype of u.
#include "lagssm/ops/autocast.h"

#include <ATen/autocast_mode.h>

#include "lagssm/ops/registration.h"

namespace lagssm::ops {
namespace {

Operands widened(const Operands& operands) {
  Operands x = operands;
  for (const auto member : kFloats) {
    at::Tensor& operand = x.*member;
    if (operand.defined() && x.u.defined() && operand.dtype() != x.u.dtype() &&
        c10::isReducedFloatingType(operand.scalar_type())) {
      operand = operand.to(at::kFloat);
    }
  }
  return x;
}

Results autocast_forward(const Operands& x, Request request) {
  const c10::impl::ExcludeDispatchKeyGuard below_autocast(c10::autocast_dispatch_keyset);
  return dispatch(widened(x), request);
}

}  // namespace

Operands under_autocast(const Operands& operands) {
  const at::DeviceType type = operands.u.defined() ? operands.u.device().type() : at::kCPU;
  const bool is_on =
      at::autocast::is_autocast_available(type) && at::autocast::is_autocast_enabled(type);
  return is_on ? widened(operands) : operands;
}

TORCH_LIBRARY_IMPL(lagssm, AutocastCPU, library) { register_forward<autocast_forward>(library); }
TORCH_LIBRARY_IMPL(lagssm, AutocastCUDA, library) { register_forward<autocast_forward>(library); }
TORCH_LIBRARY_IMPL(lagssm, AutocastMPS, library) { register_forward<autocast_forward>(library); }
TORCH_LIBRARY_IMPL(lagssm, AutocastXPU, library) { register_forward<autocast_forward>(library); }

}  // namespace lagssm::ops
