// What the kernels of the dispatch keys share: which calls they serve, and how they are registered.
#pragma once

#include <torch/library.h>

#include "lagssm/ops/call.h"

namespace lagssm::ops {

/// Whether this build has kernels for the call on its device, backward included.
bool has_kernels(const Call& call);

/// The same for the CUDA kernels alone.
bool has_cuda_kernels(const Call& call);

/// Set as the CUDA kernels are registered, if this build has them. Their emulation gives the CPU.
inline std::optional<c10::DeviceType> device_of_cuda_kernels;

/// Whether the call's state fits in the registers of a CUDA thread.
bool has_few_states(const Call& call);

/// The largest N for which that holds on the device, or 0 if it has no CUDA kernels. Up to that
/// size, they take resets, either direction, and learned timescales and carriers.
int64_t most_few_states(at::Device device, at::ScalarType dtype);

/// Whether an environment variable is 1. It may also be 0, or unset.
bool is_switched_on(const char* variable);

/// Whether LAGSSM_CUDA_PORTABLE is on.
bool is_cuda_portable();

/// Runs a call that has no kernels. Differentiable.
Results without_kernels(const Call& call);

/// For torch.func, forward-mode AD and double backward, which must see each ATen call.
Results in_plain_aten(const Call& given);

/// The gradients of what `forward` computes, by autograd. In grad mode they have a graph.
Floats gradients_by_autograd(ForwardFunction forward, const Call& given, const Results& grads,
                             Wanted wanted);

/// Splits a call that has parts into simpler ones, has `forward` run each, and joins their results.
Results run_in_parts(ForwardFunction forward, const Call& given);

/// The call as autocast would pass it on, if that is on. For work that starts above autocast's key.
Call under_autocast(const Call& call);

/// Replaces the arguments of lagssm::_run on the dispatcher's stack by its results.
template <ForwardFunction forward>
void boxed_forward(const c10::OperatorHandle& /*op*/, torch::jit::Stack* stack) {
  const Call call = pop_call(*stack);
  stack->emplace_back(to_list(call.has_parts() ? run_in_parts(forward, call) : forward(call)));
}

/// The same for lagssm::_run_backward.
template <BackwardFunction fill>
void boxed_backward(const c10::OperatorHandle& /*op*/, torch::jit::Stack* stack) {
  fill_gradients_on_stack(fill, *stack);
}

/// With `fill`, for lagssm::_run_backward too.
template <ForwardFunction forward, BackwardFunction... fill>
void register_kernels(torch::Library& library, const char* name = "_run") {
  using torch::CppFunction;
  library.impl(name, CppFunction::makeFromBoxedFunction<&boxed_forward<forward>>());
  (library.impl("_run_backward", CppFunction::makeFromBoxedFunction<&boxed_backward<fill>>()), ...);
}

/// The keys of an operator that is made of other operators, which autograd and torch.func then see.
inline constexpr std::array kCompositeKeys{c10::DispatchKey::CompositeImplicitAutograd,
                                           c10::DispatchKey::FuncTorchDynamicLayerFrontMode};

template <typename Function>
void register_composite(torch::Library& library, const char* name, Function* function) {
  for (const c10::DispatchKey key : kCompositeKeys)
    library.impl(name, torch::dispatch(key, function));
}

}  // namespace lagssm::ops
