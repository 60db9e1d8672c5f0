// Adapts one forward and one backward function to the schemas in schemas.cpp.
#pragma once

#include <torch/library.h>

#include "lagssm/ops/operands.h"
#include "lagssm/ops/support/errors.h"

namespace lagssm::ops {

using ForwardFunction = Results (*)(const Operands&, Request);

/// Gets uninitialised tensors for the wanted gradients, and fills them.
using BackwardFunction = void (*)(const Operands&, const at::Tensor& states, const Results& grads,
                                  const Floats& results);

/// The request of that name. It completes `x`, after checking that its operands go together.
Request request_in_pieces(std::string_view name, Operands& x);

template <ForwardFunction forward>
struct Adapters {
  using Tensor = const at::Tensor&;
  using Optional = const OptionalTensor&;

  static Results read_out(Request request, Tensor u, Tensor A, Tensor B, Tensor C, Optional D,
                          Optional state, Optional lengths) {
    LAGSSM_CHECK(C.defined(), "C must be a tensor, got an undefined one");
    return forward({{u, A, B, C, or_undefined(D), or_undefined(state)}, or_undefined(lengths)},
                   request);
  }

  static TensorPair ssm(Tensor u, Tensor A, Tensor B, Tensor C, Optional D, Optional state,
                        Optional lengths) {
    const Results results = read_out(Request::outputs, u, A, B, C, D, state, lengths);
    return {results.y, results.state};
  }

  static at::Tensor outputs(Tensor u, Tensor A, Tensor B, Tensor C, Optional D, Optional state,
                            Optional lengths) {
    return read_out(Request::outputs_only, u, A, B, C, D, state, lengths).y;
  }

  static at::Tensor convolve(Tensor u, Tensor kernel, Optional lengths) {
    return forward({{.u = u, .C = kernel}, or_undefined(lengths), {}, Taps::given},
                   Request::outputs_only)
        .y;
  }

  static at::Tensor legs_outputs(Tensor u, Tensor decays, Tensor C, Optional D, Optional lengths) {
    return forward({{.u = u, .C = C, .D = or_undefined(D), .decays = decays},
                    or_undefined(lengths),
                    {},
                    Taps::legs},
                   Request::outputs_only)
        .y;
  }

  static at::Tensor legs_last_state(Tensor u, Tensor decays, int64_t size, Optional lengths) {
    return forward({{.u = u, .decays = decays}, or_undefined(lengths), size, Taps::legs},
                   Request::last_state)
        .state;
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

  static std::vector<at::Tensor> in_pieces(std::string_view name, Tensor u, Optional A, Optional B,
                                           Optional C, Optional D, Optional state, Optional decays,
                                           Optional lengths, std::optional<int64_t> size,
                                           Optional resets, bool backwards) {
    Operands x{{u, or_undefined(A), or_undefined(B), or_undefined(C), or_undefined(D),
                or_undefined(state), or_undefined(decays)},
               or_undefined(lengths),
               size,
               Taps::none,
               or_undefined(resets),
               backwards};
    const Request request = request_in_pieces(name, x);
    return as_list(forward(x, request), request);
  }

  static at::Tensor only(const Results& results) {
    return results.states.defined() ? results.states : results.state;
  }
};

/// The operators that take A and B.
template <ForwardFunction forward>
void register_fixed(torch::Library& library, const std::string& suffix = "") {
  using Ops = Adapters<forward>;
  library.impl(("ssm" + suffix).c_str(), &Ops::ssm);
  library.impl(("outputs" + suffix).c_str(), &Ops::outputs);
  library.impl(("states" + suffix).c_str(), &Ops::template memory<Request::all_states>);
  library.impl(("encode" + suffix).c_str(), &Ops::template memory<Request::last_state>);
}

/// Those that take a decay for each sample.
template <ForwardFunction forward>
void register_varying(torch::Library& library, const std::string& suffix = "") {
  using Ops = Adapters<forward>;
  library.impl(("legs_ssm" + suffix).c_str(), &Ops::legs_ssm);
  library.impl(("legs_states" + suffix).c_str(), &Ops::template legs_memory<Request::all_states>);
  library.impl(("legs_encode" + suffix).c_str(), &Ops::template legs_memory<Request::last_state>);
}

template <ForwardFunction forward>
void register_convolve(torch::Library& library, const std::string& suffix = "") {
  library.impl(("convolve" + suffix).c_str(), &Adapters<forward>::convolve);
}

template <ForwardFunction forward>
void register_in_pieces(torch::Library& library, const std::string& suffix = "") {
  library.impl(("_in_pieces" + suffix).c_str(), &Adapters<forward>::in_pieces);
}

/// All of them.
template <ForwardFunction forward>
void register_forward(torch::Library& library) {
  register_fixed<forward>(library);
  register_varying<forward>(library);
  register_convolve<forward>(library);
  register_in_pieces<forward>(library);
  library.impl("_legs_outputs", &Adapters<forward>::legs_outputs);
  library.impl("_legs_last_state", &Adapters<forward>::legs_last_state);
}

/// Checks the arguments of lagssm::_backward, allocates the gradients, and has `fill` compute them.
Floats checked_backward(BackwardFunction fill, Operands x, const at::Tensor& states,
                        const Results& grads, Wanted wanted);

/// In the order of kFloats, and absent where not wanted.
using Gradients = std::tuple<OptionalTensor, OptionalTensor, OptionalTensor, OptionalTensor,
                             OptionalTensor, OptionalTensor, OptionalTensor>;

template <BackwardFunction fill>
Gradients backward_adapter(const OptionalTensor& grad_y, const OptionalTensor& grad_state,
                           const OptionalTensor& grad_states, const at::Tensor& u,
                           const OptionalTensor& A, const OptionalTensor& B,
                           const OptionalTensor& C, const OptionalTensor& D,
                           const OptionalTensor& state, const OptionalTensor& decays,
                           const OptionalTensor& lengths, const OptionalTensor& states,
                           const OptionalTensor& resets, bool backwards, bool for_u, bool for_A,
                           bool for_B, bool for_C, bool for_D, bool for_state, bool for_decays) {
  Wanted wanted;
  for (size_t i = 0; const bool each : {for_u, for_A, for_B, for_C, for_D, for_state, for_decays})
    wanted[i++] = each;
  const Floats of = checked_backward(
      fill,
      {{u, or_undefined(A), or_undefined(B), or_undefined(C), or_undefined(D), or_undefined(state),
        or_undefined(decays)},
       or_undefined(lengths),
       {},
       Taps::none,
       or_undefined(resets),
       backwards},
      or_undefined(states),
      {or_undefined(grad_y), or_undefined(grad_state), or_undefined(grad_states)}, wanted);
  return {or_none(of.u), or_none(of.A),     or_none(of.B),     or_none(of.C),
          or_none(of.D), or_none(of.state), or_none(of.decays)};
}

template <BackwardFunction fill>
void register_backward(torch::Library& library) {
  library.impl("_backward", &backward_adapter<fill>);
}

}  // namespace lagssm::ops
