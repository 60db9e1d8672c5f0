#include "lagssm/ops/without_kernels.h"

#include <cstdlib>

#include "lagssm/ops/autocast.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/portable/flipping.h"
#include "lagssm/ops/portable/portable.h"
#include "lagssm/ops/portable/reference.h"
#include "lagssm/ops/registration.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/time/timescales.h"

namespace lagssm::ops {
namespace {

void warn_of_no_cuda_kernels() {
  if (is_cuda_portable()) return;
  TORCH_WARN_ONCE(
      "lagssm: this build has no CUDA kernels, so CUDA tensors take the slower portable form. To "
      "get the kernels, put nvcc on PATH and reinstall with: LAGSSM_CUDA=1 pip install .");
}

[[maybe_unused]] Results on_cuda_without_kernels(const Operands& x, Request request) {
  warn_of_no_cuda_kernels();
  return on_other_device(x, request);
}

Operands with_legs_matrices(Operands x) {
  check_operands(x);
  const at::Tensor decays = to_precise(std::exchange(x.decays, {}));
  const at::Tensor generator =
      legs_generator(x.state_size().guard_int(__FILE__, __LINE__), decays.options());
  std::tie(x.A, x.B) = exponentiate(generator, -generator.select(1, 0), decays, "zoh");
  x.taps = Taps::none;
  return x;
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

bool has_kernels(const Operands& x) {
  return x.u.is_cpu() || x.u.is_meta() ||
         (LAGSSM_WITH_CUDA && x.u.is_cuda() && x.taps == Taps::none && !x.is_in_pieces() &&
          !is_cuda_portable());
}

// Steps that vary have no chunks to share tables between, and so no portable form.
Results in_plain_aten(const Operands& operands, Request request) {
  const Operands x = under_autocast(operands);
  if (x.taps == Taps::legs) return portable(with_legs_matrices(x), request);
  return (x.decays.defined() ? reference : portable)(x, request);
}

Results with_matrices(const Operands& x, Request request) {
  return dispatch(with_legs_matrices(x), request);
}

Results on_other_device(const Operands& x, Request request) {
  if (x.taps == Taps::given) return portable(x, request);
  if (x.taps == Taps::legs) return with_matrices(x, request);
  if (x.backwards) {
    check_operands(x);
    return by_flipping(dispatch, x, request);
  }
  if (x.u.is_cuda() && !x.resets.defined()) warn_of_no_cuda_kernels();
  if (!x.decays.defined()) return portable(x, request);
  check_operands(x);
  return by_way_of_the_cpu(dispatch, x, request);
}

TORCH_LIBRARY_IMPL(lagssm, CompositeExplicitAutograd, library) {
  register_forward<on_other_device>(library);
}

#if !LAGSSM_WITH_CUDA
TORCH_LIBRARY_IMPL(lagssm, CUDA, library) {
  register_fixed<on_cuda_without_kernels>(library);
  register_varying<on_cuda_without_kernels>(library);
}
#endif

// torch.func cannot see through a C++ autograd Function.
TORCH_LIBRARY_IMPL(lagssm, FuncTorchDynamicLayerFrontMode, library) {
  register_forward<in_plain_aten>(library);
}

}  // namespace lagssm::ops
