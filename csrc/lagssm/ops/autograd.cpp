// The Autograd dispatch key: if a call needs gradients, records it for lagssm::_run_backward.
#include <torch/csrc/autograd/autograd.h>
#include <torch/csrc/autograd/custom_function.h>

#include "lagssm/ops/cache/cache.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/support/plain.h"

namespace lagssm::ops {
namespace {

using torch::autograd::AutogradContext;
using torch::autograd::variable_list;

bool is_batched_or_dual(const at::Tensor& grad) {
  constexpr c10::DispatchKeySet kBatched({c10::DispatchKey::Batched,
                                          c10::DispatchKey::FuncTorchBatched,
                                          c10::DispatchKey::FuncTorchGradWrapper});
  return grad.defined() && (grad.key_set().has_any(kBatched) || has_tangent(grad));
}

struct Recurrence : torch::autograd::Function<Recurrence> {
  // `inputs` repeats the call's floats that are present, so that autograd sees them.
  static variable_list forward(AutogradContext* context, at::TensorList /*inputs*/,
                               const Call& call, const c10::OperatorHandle& op) {
    const at::AutoDispatchBelowADInplaceOrView below_autograd;
    torch::jit::Stack stack = to_arguments(call);
    op.callBoxed(stack);
    const variable_list results = stack.back().toTensorVector();
    Call options = call;
    variable_list saved;
    for (const auto member : kTensors) saved.push_back(std::exchange(options.*member, {}));
    const bool needs_states = is_differentiated(call.A) || is_differentiated(call.log_dt);
    saved.push_back(needs_states && call.request == Request::states ? results[0] : at::Tensor());
    context->save_for_backward(saved);
    torch::jit::Stack arguments = to_arguments(options);
    arguments[0] = c10::IValue();  // compiled autograd cannot hash an undefined u
    context->saved_data["options"] = c10::ivalue::Tuple::create(std::move(arguments));
    context->set_materialize_grads(false);  // an unused final state keeps backward on its fast path
    return results;
  }

  static variable_list backward(AutogradContext* context, const variable_list& grads) {
    const variable_list saved = context->get_saved_variables();
    torch::jit::Stack options = context->saved_data["options"].toTupleRef().elements().vec();
    Call call = pop_call(options);
    for (size_t i = 0; i < kTensors.size(); ++i) call.*kTensors[i] = saved[i];
    Wanted wanted;
    for (size_t i = 0, edge = 0; i < kFloats.size(); ++i)
      wanted[i] = saved[i].defined() && context->needs_input_grad(edge++);

    Floats gradients;
    if (at::GradMode::is_enabled() || std::ranges::any_of(grads, is_batched_or_dual)) {
      // A backward kernel gives no graph of the gradients, and none under vmap.
      gradients =
          gradients_by_autograd(in_plain_aten, call, from_list(grads, call.request), wanted);
    } else if (std::ranges::any_of(grads, &at::Tensor::defined)) {
      const at::AutoDispatchBelowADInplaceOrView below_autograd;
      gradients = run_backward(call, saved.back(), from_list(grads, call.request), wanted);
    }
    variable_list listed;
    for (const auto member : kFloats) {
      if ((call.*member).defined()) listed.push_back(gradients.*member);
    }
    listed.resize(listed.size() + 2);  // for `call` and `op`
    return listed;
  }
};

bool is_fixed(const at::Tensor& matrix) { return is_plain(matrix) && !matrix.requires_grad(); }

Results run_and_record(const c10::OperatorHandle& op, Call call) {
  // A and B are usually a module's buffers, which DistributedDataParallel rewrites before each
  // forward pass. Backward would then refuse them as modified, so on the CPU it gets copies.
  if (is_fixed(call.A) && is_fixed(call.B) && !is_traced())
    std::tie(call.A, call.B) = unchanging_copies(call.A, call.B);
  if (is_fixed(call.carrier) && !is_traced()) call.carrier = unchanging_copy(call.carrier);
  variable_list inputs;
  for (const auto member : kFloats) {
    if ((call.*member).defined()) inputs.push_back(call.*member);
  }
  return from_list(Recurrence::apply(at::TensorList(inputs), call, op), call.request);
}

void autograd_forward(const c10::OperatorHandle& op, c10::DispatchKeySet keys,
                      torch::jit::Stack* stack) {
  const at::ArrayRef<c10::IValue> arguments = torch::jit::last(*stack, kCallArguments);
  check_dense("u", arguments[0].toTensor());  // a nested or sparse one has no kernel to refuse it
  bool learns = false;
  bool is_dual = false;
  for (const c10::IValue& each : arguments.slice(0, kFloats.size())) {
    learns = learns || (each.isTensor() && each.toTensor().requires_grad());
    is_dual = is_dual || (each.isTensor() && has_tangent(each.toTensor()));
  }
  if (!is_dual && !(learns && at::GradMode::is_enabled())) {
    const at::AutoDispatchBelowADInplaceOrView below_autograd;
    return op.redispatchBoxed(keys & c10::after_ADInplaceOrView_keyset, stack);
  }
  const Call call = pop_call(*stack);
  stack->emplace_back(to_list(call.has_parts()     ? run_in_parts(run, call)
                              : is_dual            ? in_plain_aten(call)
                              : !has_kernels(call) ? without_kernels(call)
                                                   : run_and_record(op, call)));
}

}  // namespace

Floats gradients_by_autograd(ForwardFunction forward, const Call& given, const Results& grads,
                             Wanted wanted) {
  const bool create_graph = at::GradMode::is_enabled();
  const at::AutoGradMode record(true);
  Call call = given;
  variable_list inputs;
  for (size_t i = 0; i < kFloats.size(); ++i) {
    if (!wanted[i]) continue;
    // A fresh view each, or an operand computed from another would pass its gradient on twice.
    at::Tensor& operand = call.*kFloats[i];
    operand = operand.requires_grad() ? operand.alias() : operand.detach().requires_grad_();
    inputs.push_back(operand);
  }
  const Results results = forward(call);
  variable_list outputs;
  variable_list seeds;
  for (const auto member : kResults) {
    if (!(grads.*member).defined() || !(results.*member).requires_grad()) continue;
    outputs.push_back(results.*member);
    seeds.push_back(grads.*member);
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

TORCH_LIBRARY_IMPL(lagssm, Autograd, library) {
  library.impl("_run", torch::CppFunction::makeFromBoxedFunction<&autograd_forward>());
}

}  // namespace lagssm::ops
