#include <torch/csrc/autograd/autograd.h>
#include <torch/csrc/autograd/custom_function.h>

#include "lagssm/ops/checks.h"
#include "lagssm/ops/registration.h"
#include "lagssm/ops/support/plain.h"
#include "lagssm/ops/without_kernels.h"

namespace lagssm::ops {
namespace {

using torch::autograd::AutogradContext;
using torch::autograd::variable_list;

// Runs the call again by way of `forward`, which autograd can see through.
Floats backward_by_autograd(ForwardFunction forward, const Operands& operands, Request request,
                            const variable_list& grads, Wanted wanted) {
  const bool create_graph = at::GradMode::is_enabled();
  const at::AutoGradMode record(true);
  Operands x = operands;
  variable_list inputs;
  for (size_t i = 0; i < kFloats.size(); ++i) {
    // A fresh view each, or an operand computed from another would pass its gradient on twice.
    if (wanted[i]) inputs.push_back(x.*kFloats[i] = (x.*kFloats[i]).alias());
  }
  const variable_list results = as_list(forward(x, request), request);
  variable_list outputs;
  variable_list seeds;
  for (size_t i = 0; i < results.size(); ++i) {
    if (!grads[i].defined() || !results[i].requires_grad()) continue;
    outputs.push_back(results[i]);
    seeds.push_back(grads[i]);
  }
  Floats gradients;
  if (outputs.empty()) return gradients;
  const variable_list listed =
      torch::autograd::grad(outputs, inputs, seeds, create_graph, create_graph, true);
  for (size_t i = 0, next = 0; i < kFloats.size(); ++i) {
    if (wanted[i]) gradients.*kFloats[i] = listed[next++];
  }
  return gradients;
}

bool is_transformed(const at::Tensor& grad) {
  constexpr c10::DispatchKeySet kBatched({c10::DispatchKey::Batched,
                                          c10::DispatchKey::FuncTorchBatched,
                                          c10::DispatchKey::FuncTorchGradWrapper});
  return grad.defined() && (grad.key_set().has_any(kBatched) || has_tangent(grad));
}

struct Recurrence : torch::autograd::Function<Recurrence> {
  // `inputs` repeats the operands that are present, so that autograd sees them.
  static variable_list forward(AutogradContext* context, at::TensorList /*inputs*/,
                               const Operands& x, Request request) {
    const at::AutoDispatchBelowADInplaceOrView below_autograd;
    const Results results = dispatch(x, request);
    variable_list saved;
    for (const auto member : kFloats) saved.push_back(x.*member);
    saved.push_back(x.lengths);
    saved.push_back(x.resets);
    saved.push_back(x.A.defined() && x.A.requires_grad() ? results.states : at::Tensor());
    context->save_for_backward(saved);
    context->saved_data["request"] = static_cast<int64_t>(request);
    context->saved_data["size"] = x.size;
    context->saved_data["taps"] = static_cast<int64_t>(x.taps);
    context->saved_data["backwards"] = x.backwards;
    context->set_materialize_grads(false);  // an unused final state keeps backward on its fast path
    return as_list(results, request);
  }

  static variable_list backward(AutogradContext* context, const variable_list& grads) {
    const variable_list saved = context->get_saved_variables();
    const auto request = static_cast<Request>(context->saved_data["request"].toInt());
    Operands x{{},
               saved[kFloats.size()],
               context->saved_data["size"].toOptional<int64_t>(),
               static_cast<Taps>(context->saved_data["taps"].toInt()),
               saved[kFloats.size() + 1],
               context->saved_data["backwards"].toBool()};
    Wanted wanted;
    for (size_t i = 0, edge = 0; i < kFloats.size(); ++i) {
      x.*kFloats[i] = saved[i];
      wanted[i] = saved[i].defined() && context->needs_input_grad(edge++);
    }

    Floats gradients;
    if (at::GradMode::is_enabled() || std::ranges::any_of(grads, is_transformed)) {
      gradients = backward_by_autograd(in_plain_aten, x, request, grads, wanted);
    } else if (x.taps == Taps::legs && request == Request::last_state) {
      gradients = backward_by_autograd(with_matrices, x, request, grads, wanted);
    } else if (std::ranges::any_of(grads, [](const at::Tensor& grad) { return grad.defined(); })) {
      const at::AutoDispatchBelowADInplaceOrView below_autograd;
      gradients = dispatch_backward(x, saved.back(), from_list(grads, request), wanted);
    }
    variable_list listed;
    for (const auto member : kFloats) {
      if ((x.*member).defined()) listed.push_back(gradients.*member);
    }
    listed.resize(listed.size() + 2);  // for x and request
    return listed;
  }
};

Results autograd_forward(const Operands& x, Request request) {
  check_dense("u", x.u);  // a nested or sparse one has no kernel to refuse it
  bool learns = false;
  for (const auto member : kFloats) {
    if (has_tangent(x.*member)) return in_plain_aten(x, request);
    learns = learns || ((x.*member).defined() && (x.*member).requires_grad());
  }
  if (!learns || !at::GradMode::is_enabled()) {
    const at::AutoDispatchBelowADInplaceOrView below_autograd;
    return dispatch(x, request);
  }
  if (!has_kernels(x)) return on_other_device(x, request);
  variable_list inputs;
  for (const auto member : kFloats) {
    if ((x.*member).defined()) inputs.push_back(x.*member);
  }
  return from_list(Recurrence::apply(at::TensorList(inputs), x, request), request);
}

}  // namespace

TORCH_LIBRARY_IMPL(lagssm, Autograd, library) { register_forward<autograd_forward>(library); }

}  // namespace lagssm::ops
