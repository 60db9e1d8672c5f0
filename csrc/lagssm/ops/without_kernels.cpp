#include <cstdlib>

#include "lagssm/ops/checks.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/portable/portable.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/time/timescales.h"

namespace lagssm::ops {
namespace {

void warn_of_no_cuda_kernels(const Call& call) {
  if (call.is_in_pieces() || call.dynamics == Dynamics::kernel || is_cuda_portable()) return;
  TORCH_WARN_ONCE(
      "lagssm: this build has no CUDA kernels, so CUDA tensors take the slower portable form. To "
      "get the kernels, put nvcc on PATH and reinstall with: LAGSSM_CUDA=1 pip install .");
}

[[maybe_unused]] Results on_cuda_without_kernels(const Call& call) {
  warn_of_no_cuda_kernels(call);
  return without_kernels(call);
}

}  // namespace

bool is_cuda_portable() {
  static const bool is_set = [] {
    const char* const given = std::getenv("LAGSSM_CUDA_PORTABLE");
    const std::string_view value = given != nullptr ? given : "";
    LAGSSM_CHECK(value.empty() || value == "0" || value == "1",
                 "LAGSSM_CUDA_PORTABLE must be 1, 0 or unset, got '", value, "'");
    return value == "1";
  }();
  return is_set;
}

bool has_kernels(const Call& call) {
  const bool is_host = call.u.is_cpu() || call.u.is_meta();
  switch (call.dynamics) {
    case Dynamics::matrices:
    case Dynamics::decays:
      return is_host ||
             (LAGSSM_WITH_CUDA && call.u.is_cuda() && !call.is_in_pieces() && !is_cuda_portable());
    case Dynamics::timescales:  // the kernels give the gradient of log_dt, but not those of A and B
      return is_host && !call.A.requires_grad() && !call.B.requires_grad();
    case Dynamics::kernel:
      return is_host;
    case Dynamics::choices:
      break;
  }
  return false;
}

Results without_kernels(const Call& call) {
  if (call.dynamics == Dynamics::kernel) return portable(call);
  if (call.dynamics == Dynamics::timescales) return run(with_matrices(call));
  check_call(call);
  if (call.direction == Direction::backward) return by_flipping(run, call);
  if (call.u.is_cuda()) warn_of_no_cuda_kernels(call);
  return call.dynamics == Dynamics::decays ? by_way_of_the_cpu(run, call) : portable(call);
}

// With a decay for each sample, no two chunks could share tables, so there is no portable form.
Results in_plain_aten(const Call& given) {
  const Call call = under_autocast(given);
  if (call.dynamics == Dynamics::decays) return reference(call);
  return portable(call.dynamics == Dynamics::timescales ? with_matrices(call) : call);
}

TORCH_LIBRARY_IMPL(lagssm, CompositeExplicitAutograd, library) {
  register_kernels<without_kernels>(library);
}

#if !LAGSSM_WITH_CUDA
TORCH_LIBRARY_IMPL(lagssm, CUDA, library) { register_kernels<on_cuda_without_kernels>(library); }
#endif

// torch.func cannot see through a C++ autograd Function.
TORCH_LIBRARY_IMPL(lagssm, FuncTorchDynamicLayerFrontMode, library) {
  register_kernels<in_plain_aten>(library);
}

}  // namespace lagssm::ops
