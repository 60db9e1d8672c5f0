#include <cstdlib>

#include "lagssm/ops/checks.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/portable/portable.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/time/steps.h"
#include "lagssm/ops/time/timescales.h"

namespace lagssm::ops {
namespace {

bool takes_cuda_kernels(at::Device device) {
  return device.type() == device_of_cuda_kernels && !is_cuda_portable();
}

int64_t most_in_registers(at::ScalarType dtype) { return dtype == at::kDouble ? 4 : 8; }

// The kernels give the gradients of timescales and carriers, but not those of the generator.
bool has_fixed_generator(const Call& call) {
  return !call.A.requires_grad() && !call.B.requires_grad();
}

void warn_of_no_cuda_kernels(const Call& call) {
  if (device_of_cuda_kernels || call.dynamics == Dynamics::kernel || is_cuda_portable()) return;
  TORCH_WARN_ONCE(
      "lagssm: this build has no CUDA kernels, so CUDA tensors take the slower portable form. To "
      "get the kernels, put nvcc on PATH and reinstall with: LAGSSM_CUDA=1 pip install .");
}

[[maybe_unused]] Results on_cuda_without_kernels(const Call& call) {
  warn_of_no_cuda_kernels(call);
  return without_kernels(call);
}

}  // namespace

bool is_switched_on(const char* variable) {
  const char* const given = std::getenv(variable);
  const std::string_view value = given != nullptr ? given : "";
  LAGSSM_CHECK(value.empty() || value == "0" || value == "1", variable,
               " must be 1, 0 or unset, got '", value, "'");
  return value == "1";
}

bool is_cuda_portable() {
  static const bool is_set = is_switched_on("LAGSSM_CUDA_PORTABLE");
  return is_set;
}

int64_t most_few_states(at::Device device, at::ScalarType dtype) {
  return takes_cuda_kernels(device) ? most_in_registers(dtype) : 0;
}

bool has_few_states(const Call& call) {
  return (call.is_adaptive() || (call.A.defined() && call.A.dim() > 0)) &&
         call.state_size() <= most_in_registers(call.u.scalar_type());
}

bool has_cuda_kernels(const Call& call) {
  if (!takes_cuda_kernels(call.u.device())) return false;
  switch (call.dynamics) {
    case Dynamics::matrices:
      return !call.is_in_pieces() || has_few_states(call);
    case Dynamics::timescales:
      return has_few_states(call) && has_fixed_generator(call);
    case Dynamics::decays:
      return has_few_states(call) || (!call.is_in_pieces() && !call.log_dt.defined());
    default:
      return false;
  }
}

bool has_kernels(const Call& call) {
  if (has_cuda_kernels(call)) return true;
  if (!call.u.is_cpu() && !call.u.is_meta()) return false;
  if (call.dynamics == Dynamics::timescales)
    return has_fixed_generator(call) && !call.carrier.defined();
  if (call.dynamics == Dynamics::decays) return call.is_adaptive() || !call.log_dt.defined();
  return call.dynamics != Dynamics::choices && call.dynamics != Dynamics::tables;
}

Results without_kernels(const Call& call) {
  if (call.dynamics == Dynamics::kernel) return portable(call);
  if (call.dynamics == Dynamics::timescales) return run(with_matrices(call));
  check_call(call);
  if (call.log_dt.defined()) return run(with_plain_decays(call));
  if (call.direction == Direction::backward) return by_flipping(run, call);
  if (call.u.is_cuda()) warn_of_no_cuda_kernels(call);
  return call.dynamics == Dynamics::decays ? by_way_of_the_cpu(run, call) : portable(call);
}

Results in_plain_aten(const Call& given) {
  const Call call = under_autocast(given);
  if (call.dynamics == Dynamics::decays && call.state_size() > kBernsteinStates)
    return reference(call);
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
