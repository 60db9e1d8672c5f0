// Adapts one forward and one backward function to the schemas in schemas.cpp.
#pragma once

#include <torch/library.h>

#include "lagssm/ops/operands.h"

namespace lagssm::ops {

using ForwardFunction = Results (*)(const Operands&, Request);

/// Gets uninitialised tensors for the wanted gradients, and fills them.
using BackwardFunction = void (*)(const Operands&, const at::Tensor& states, const Results& grads,
                                  const Floats& results);

template <ForwardFunction forward>
struct Adapters {
  using Tensor = const at::Tensor&;
  using Optional = const OptionalTensor&;

  static TensorPair ssm(Tensor u, Tensor A, Tensor B, Tensor C, Optional D, Optional state,
                        Optional lengths) {
    TORCH_CHECK(C.defined(), "lagssm: C must be a tensor, got an undefined one");
    const Results results =
        forward({{u, A, B, C, or_undefined(D), or_undefined(state)}, or_undefined(lengths)},
                Request::outputs);
    return {results.y, results.state};
  }

  template <Request request>
  static at::Tensor memory(Tensor u, Tensor A, Tensor B, Optional state, Optional lengths) {
    return only(forward(
        {{.u = u, .A = A, .B = B, .state = or_undefined(state)}, or_undefined(lengths)}, request));
  }

  static TensorPair legs_ssm(Tensor u, Tensor decays, Tensor C, Optional D, Optional state,
                             Optional lengths) {
    const Results results = forward(
        {{u, {}, {}, C, or_undefined(D), or_undefined(state), decays}, or_undefined(lengths)},
        Request::outputs);
    return {results.y, results.state};
  }

  template <Request request>
  static at::Tensor legs_memory(Tensor u, Tensor decays, int64_t size, Optional state,
                                Optional lengths) {
    return only(forward(
        {{.u = u, .state = or_undefined(state), .decays = decays}, or_undefined(lengths), size},
        request));
  }

  static at::Tensor only(const Results& results) {
    return results.states.defined() ? results.states : results.state;
  }
};

template <ForwardFunction forward>
void register_forward(torch::Library& library, const std::string& suffix = "") {
  using Ops = Adapters<forward>;
  library.impl(("ssm" + suffix).c_str(), &Ops::ssm);
  library.impl(("states" + suffix).c_str(), &Ops::template memory<Request::all_states>);
  library.impl(("encode" + suffix).c_str(), &Ops::template memory<Request::last_state>);
  library.impl(("legs_ssm" + suffix).c_str(), &Ops::legs_ssm);
  library.impl(("legs_states" + suffix).c_str(), &Ops::template legs_memory<Request::all_states>);
  library.impl(("legs_encode" + suffix).c_str(), &Ops::template legs_memory<Request::last_state>);
}

using OptionalTensors = c10::List<OptionalTensor>;

/// Checks the arguments of lagssm::_backward, allocates the gradients, and has `fill` compute them.
std::vector<at::Tensor> run_backward(BackwardFunction fill, const OptionalTensors& tensors,
                                     int64_t wanted);

template <BackwardFunction backward>
void register_backward(torch::Library& library) {
  library.impl(
      "_backward", +[](const OptionalTensors& tensors, int64_t wanted) {
        return run_backward(backward, tensors, wanted);
      });
}

}  // namespace lagssm::ops
