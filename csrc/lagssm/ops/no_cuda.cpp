// Without this, a CUDA tensor would silently take the slow plain-ATen form.
#include "lagssm/ops/registration.h"

#if !LAGSSM_WITH_CUDA
namespace lagssm::ops {
namespace {

Results refuse_cuda(const Operands& /*operands*/, Request /*request*/) {
  TORCH_CHECK(false,
              "lagssm: got a CUDA tensor, but this build has no CUDA kernels. With a CUDA build of "
              "torch and nvcc on PATH, reinstall with: LAGSSM_CUDA=1 pip install .");
}

}  // namespace

TORCH_LIBRARY_IMPL(lagssm, CUDA, library) { register_forward<refuse_cuda>(library); }

}  // namespace lagssm::ops
#endif
