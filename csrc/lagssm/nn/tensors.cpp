#include "lagssm/nn/tensors.h"

#include <ATen/EmptyTensor.h>

#include "lagssm/ops/checks.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/support/views.h"

namespace lagssm {
namespace {

Array to_array(const char* name, const at::Tensor& points) {
  LAGSSM_CHECK(points.dim() == 1, name, " must have one dimension, got shape ", points.sizes());
  LAGSSM_CHECK(!points.requires_grad(), name, " gets no gradient, but it requires one");
  const at::Tensor values = points.cpu().to(at::kDouble).contiguous();
  return Array::Map(ops::data_of<const double>(values), values.numel());
}

at::Tensor read_back(const at::Tensor& state, const Matrix& functions) {
  const Index size = functions.rows();
  LAGSSM_CHECK(state.dim() > 0 && (state.size(-1) == size || state.size(-1) == size + 1),
               "state must have shape (..., ", size, "), or one more under foh, got ",
               state.sizes());
  LAGSSM_CHECK(state.is_floating_point(), "state must have a floating dtype, got ", state.dtype());
  const at::Tensor precise = ops::to_precise(state.narrow(-1, 0, size));
  return precise.matmul(to_tensor(functions).to(precise.device()))
      .to(state.dtype())
      .to(state.device());
}

}  // namespace

at::Tensor to_tensor(const Matrix& matrix) {
  // Not by the dispatcher: under torch.func that gives a wrapper, which cannot be written to.
  at::Tensor tensor = at::detail::empty_cpu({matrix.rows(), matrix.cols()}, at::kDouble);
  Matrix::Map(tensor.mutable_data_ptr<double>(), matrix.cols(), matrix.rows()) = matrix.transpose();
  return tensor;
}

TensorPair to_tensors(const System& system) {
  return {to_tensor(system.A), to_tensor(system.B).squeeze(1)};
}

at::Tensor reconstruct(const Memory& memory, const at::Tensor& state, const at::Tensor& ages) {
  return read_back(state, memory.functions(to_array("ages", ages)));
}

at::Tensor reconstruct(const TimeVaryingMemory& memory, const at::Tensor& state, double time,
                       const at::Tensor& moments) {
  return read_back(state, memory.functions(time, to_array("moments", moments)));
}

}  // namespace lagssm
