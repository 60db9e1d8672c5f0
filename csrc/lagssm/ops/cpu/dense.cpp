#include "lagssm/ops/cpu/dense.h"

#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>
#include <ATen/autocast_mode.h>
#include <torch/csrc/autograd/custom_function.h>

#include "lagssm/cpu/dense/dense.h"
#include "lagssm/cpu/simd/stream_primitives.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/support/plain.h"
#include "lagssm/ops/support/views.h"

namespace lagssm::ops {
namespace {

using torch::autograd::AutogradContext;
using torch::autograd::variable_list;

constexpr int64_t kWidestDense = 96;  // beyond it, BLAS's products are faster

cpu::Dense dense_of(const at::Tensor& x, const at::Tensor& weight, bool tanh_before,
                    bool exp_after) {
  return {x.numel() / weight.size(1),   weight.size(1), weight.size(0), data_of<const float>(x),
          data_of<const float>(weight), tanh_before,    exp_after,      torch_threads()};
}

at::Tensor fused(const at::Tensor& x, const at::Tensor& weight, const OptionalTensor& bias,
                 const OptionalTensor& residual, bool tanh_before, bool exp_after) {
  at::DimVector shape(x.sizes());
  shape.back() = weight.size(0);
  at::Tensor y = at::empty(shape, x.options());
  cpu::dense_forward(dense_of(x, weight, tanh_before, exp_after),
                     data_of<const float>(or_undefined(bias)),
                     data_of<const float>(or_undefined(residual)), data_of<float>(y));
  return y;
}

// The gradients of x, the weight and the bias, for double backward and for transforms.
variable_list dense_gradients_in_aten(const at::Tensor& x, const at::Tensor& weight,
                                      const at::Tensor& y, at::Tensor grad, bool tanh_before) {
  if (y.defined()) grad = at::where(y >= std::exp(cpu::kLargestLogStep - 1e-6), 0, grad * y);
  const at::Tensor in = tanh_before ? x.tanh() : x;
  const at::Tensor grad_in = grad.matmul(weight);
  const at::Tensor rows = grad.reshape({-1, weight.size(0)});
  return {tanh_before ? at::tanh_backward(grad_in, in) : grad_in,
          rows.t().mm(in.reshape({-1, weight.size(1)})), rows.sum(0)};
}

struct FusedDense : torch::autograd::Function<FusedDense> {
  static at::Tensor forward(AutogradContext* context, const at::Tensor& x, const at::Tensor& weight,
                            const at::Tensor& bias, const OptionalTensor& residual,
                            bool tanh_before, bool exp_after) {
    at::Tensor y = fused(x, weight, bias, residual, tanh_before, exp_after);
    context->save_for_backward({x, weight, exp_after ? y : at::Tensor()});
    context->saved_data["tanh_before"] = tanh_before;
    context->saved_data["has_residual"] = residual.has_value();
    return y;
  }

  static variable_list backward(AutogradContext* context, const variable_list& grads) {
    const variable_list saved = context->get_saved_variables();
    const bool tanh_before = context->saved_data["tanh_before"].toBool();
    const at::Tensor& grad = grads[0];
    variable_list results(3);
    if (at::GradMode::is_enabled() || !is_untraced_float(grad) || !is_untraced_float(saved[0]) ||
        !is_untraced_float(saved[1])) {
      results = dense_gradients_in_aten(saved[0], saved[1], saved[2], grad, tanh_before);
    } else {
      const std::array shapes{saved[0].sizes(), saved[1].sizes(), saved[1].sizes().slice(0, 1)};
      for (size_t i = 0; i < results.size(); ++i) {
        if (context->needs_input_grad(i)) results[i] = at::empty(shapes.at(i), grad.options());
      }
      // A hook on saved tensors may have changed their strides.
      cpu::dense_backward(
          dense_of(saved[0].contiguous(), saved[1].contiguous(), tanh_before, saved[2].defined()),
          data_of<const float>(as_contiguous(saved[2], at::kFloat)),
          data_of<const float>(grad.contiguous()),
          {data_of<float>(results[0]), data_of<float>(results[1]), data_of<float>(results[2])});
    }
    results.push_back(context->saved_data["has_residual"].toBool() ? grad : at::Tensor());
    results.resize(6);
    return results;
  }
};

bool suits_fusing(const at::Tensor& x, const at::Tensor& weight, const at::Tensor& bias,
                  const at::Tensor& residual) {
  const auto suits = [](const at::Tensor& each) {
    return is_untraced_float(each) && each.is_contiguous() && each.dim() > 0 && each.numel() > 0;
  };
  if (!suits(x) || !suits(weight) || !suits(bias) || at::autocast::is_autocast_enabled(at::kCPU))
    return false;
  return weight.dim() == 2 && weight.size(1) == x.size(-1) &&
         bias.sizes() == weight.sizes().slice(0, 1) &&
         std::ranges::max(weight.sizes()) <= kWidestDense &&
         (!residual.defined() ||
          (suits(residual) && residual.sizes() == x.sizes() && weight.size(0) == weight.size(1)));
}

}  // namespace

at::Tensor dense(const at::Tensor& x, const at::Tensor& weight, const OptionalTensor& bias,
                 const OptionalTensor& residual, bool tanh_before, bool exp_after) {
  if (suits_fusing(x, weight, or_undefined(bias), or_undefined(residual)) &&
      !(residual && exp_after)) {
    if (!at::GradMode::is_enabled())
      return fused(x, weight, bias, residual, tanh_before, exp_after);
    return FusedDense::apply(x, weight, or_undefined(bias), residual, tanh_before, exp_after);
  }
  at::Tensor y = at::linear(tanh_before ? x.tanh() : x, weight, bias);
  if (exp_after) y = at_least_single(y).clamp_max(cpu::kLargestLogStep).exp();
  return residual ? *residual + y : y;
}

TORCH_LIBRARY_FRAGMENT(lagssm, library) { register_composite(library, "_dense", &dense); }

}  // namespace lagssm::ops
