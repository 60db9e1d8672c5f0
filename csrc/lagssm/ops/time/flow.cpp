#include <ATen/TensorOperators.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/ops/eye.h>
#include <ATen/ops/matrix_exp.h>
#include <torch/csrc/autograd/custom_function.h>
#include <torch/library.h>

#include "lagssm/cpu/support/square_matrices.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/support/plain.h"
#include "lagssm/ops/support/views.h"
#include "lagssm/ops/time/timescales.h"

namespace lagssm::ops {
namespace {

at::Tensor plain_flow(const at::Tensor& M, const at::Tensor& dt) {
  return at::matrix_exp(dt.view({-1, 1, 1}) * M).contiguous();
}

at::Tensor cpu_flow(const at::Tensor& M, const at::Tensor& dt) {
  LAGSSM_CHECK(M.dim() == 2 && M.size(0) == M.size(1) && dt.dim() == 1,
               "M must be square and dt a vector, got ", M.sizes(), " and ", dt.sizes());
  const at::Tensor matrix = M.contiguous();
  const at::Tensor steps = dt.contiguous();
  const int64_t size = M.size(0);
  at::Tensor result = M.new_empty({dt.size(0), size, size});
  cpu::exponentials(torch_threads(), data_of<const double>(matrix), size, dt.size(0),
                    data_of<const double>(steps), data_of<double>(result));
  return result;
}

// The derivative in dt is M expm(dt M): one product, where autograd would take the exponential of a
// matrix twice the size.
struct Flow : torch::autograd::Function<Flow> {
  static at::Tensor forward(torch::autograd::AutogradContext* context, const at::Tensor& M,
                            const at::Tensor& dt) {
    const at::AutoDispatchBelowADInplaceOrView below_autograd;
    at::Tensor result = flow(M, dt);
    context->save_for_backward({M, result});
    return result;
  }

  static torch::autograd::variable_list backward(torch::autograd::AutogradContext* context,
                                                 const torch::autograd::variable_list& grads) {
    const auto saved = context->get_saved_variables();
    return {at::Tensor(), (grads[0] * saved[0].matmul(saved[1])).sum({1, 2})};
  }
};

at::Tensor autograd_flow(const at::Tensor& M, const at::Tensor& dt) {
  return has_tangent(dt) || is_differentiated(M) ? plain_flow(M, dt) : Flow::apply(M, dt);
}

}  // namespace

at::Tensor flow(const at::Tensor& M, const at::Tensor& dt) {
  static const auto op =
      c10::Dispatcher::singleton().findSchemaOrThrow("lagssm::_flow", "").typed<decltype(flow)>();
  return op.call(M, dt);
}

// In E = expm - I, which keeps its digits however small dt is. Halving so often brings any norm
// below 1e7 within reach of three terms.
at::Tensor flow_by_squaring(const at::Tensor& M, const at::Tensor& dt) {
  constexpr int kHalvings = 40;
  const at::Tensor X = dt.view({-1, 1, 1}) * M * std::ldexp(1.0, -kHalvings);
  const at::Tensor square = X.bmm(X);
  at::Tensor E = X + square / 2 + square.bmm(X) / 6;
  for (int i = 0; i < kHalvings; ++i) E = E.bmm(E) + E * 2;
  return E + at::eye(M.size(0), M.options());
}

TORCH_LIBRARY_FRAGMENT(lagssm, library) {
  using Key = c10::DispatchKey;
  library.impl("_flow", torch::dispatch(Key::CPU, &cpu_flow));
  library.impl("_flow", torch::dispatch(Key::Autograd, &autograd_flow));
  library.impl("_flow", torch::dispatch(Key::CompositeExplicitAutograd, &plain_flow));
  library.impl("_flow", torch::dispatch(Key::FuncTorchDynamicLayerFrontMode, &plain_flow));
}

}  // namespace lagssm::ops
