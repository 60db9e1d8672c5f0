// For the files that implement operators.
#pragma once

#include <torch/library.h>

#include "lagssm/ops/parts.h"

namespace lagssm::ops {

/// Replaces the arguments of lagssm::_run on the dispatcher's stack by its results.
template <ForwardFunction forward>
void boxed_forward(const c10::OperatorHandle& /*op*/, torch::jit::Stack* stack) {
  const Call call = pop_call(*stack);
  stack->emplace_back(to_list(call.has_parts() ? run_in_parts(forward, call) : forward(call)));
}

template <BackwardFunction fill>
void boxed_backward(const c10::OperatorHandle& /*op*/, torch::jit::Stack* stack) {
  fill_gradients_on_stack(fill, *stack);
}

template <ForwardFunction forward>
void register_forward(torch::Library& library, const char* name = "_run") {
  library.impl(name, torch::CppFunction::makeFromBoxedFunction<&boxed_forward<forward>>());
}

template <BackwardFunction fill>
void register_backward(torch::Library& library) {
  library.impl("_run_backward", torch::CppFunction::makeFromBoxedFunction<&boxed_backward<fill>>());
}

/// For an operator that is made of other operators, which autograd and torch.func then see.
template <typename Function>
void register_composite(torch::Library& library, const std::string& name, Function* function) {
  using Key = c10::DispatchKey;
  for (const Key key : {Key::CompositeImplicitAutograd, Key::FuncTorchDynamicLayerFrontMode})
    library.impl(name.c_str(), torch::dispatch(key, function));
}

}  // namespace lagssm::ops
