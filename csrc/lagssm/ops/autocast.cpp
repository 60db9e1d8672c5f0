// Under autocast, operands may come in any mix of float32 and half types, as for nn.Linear. The
// kernels compute in float32 anyway, so nothing is rounded, and y keeps the dtype of u.
#include <ATen/autocast_mode.h>

#include "lagssm/ops/keys.h"
#include "lagssm/ops/support/views.h"

namespace lagssm::ops {
namespace {

Call widened(Call call) {
  for (const auto member : kFloats) {
    if (call.u.defined() && (call.*member).dtype() != call.u.dtype())
      call.*member = at_least_single(call.*member);
  }
  return call;
}

Results autocast_forward(const Call& call) {
  const c10::impl::ExcludeDispatchKeyGuard below_autocast(c10::autocast_dispatch_keyset);
  return run(widened(call));
}

}  // namespace

Call under_autocast(const Call& call) {
  const at::DeviceType type = call.u.defined() ? call.u.device().type() : at::kCPU;
  const bool is_on =
      at::autocast::is_autocast_available(type) && at::autocast::is_autocast_enabled(type);
  return is_on ? widened(call) : call;
}

TORCH_LIBRARY_IMPL(lagssm, AutocastCPU, library) { register_kernels<autocast_forward>(library); }
TORCH_LIBRARY_IMPL(lagssm, AutocastCUDA, library) { register_kernels<autocast_forward>(library); }
TORCH_LIBRARY_IMPL(lagssm, AutocastMPS, library) { register_kernels<autocast_forward>(library); }
TORCH_LIBRARY_IMPL(lagssm, AutocastXPU, library) { register_kernels<autocast_forward>(library); }

}  // namespace lagssm::ops
