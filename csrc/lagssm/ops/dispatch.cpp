// Typed calls to the operators, and the allocation of their results.
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/empty_like.h>

#include "lagssm/ops/checks.h"
#include "lagssm/ops/registration.h"

namespace lagssm {
namespace {

template <typename Signature>
c10::TypedOperatorHandle<Signature> find_operator(const char* name) {
  return c10::Dispatcher::singleton().findSchemaOrThrow(name, "").typed<Signature>();
}

}  // namespace

TensorPair ssm(const at::Tensor& u, const at::Tensor& A, const at::Tensor& B, const at::Tensor& C,
               const OptionalTensor& D, const OptionalTensor& state,
               const OptionalTensor& lengths) {
  static const auto op = find_operator<decltype(ssm)>("lagssm::ssm");
  return op.call(u, A, B, C, D, state, lengths);
}

at::Tensor outputs(const at::Tensor& u, const at::Tensor& A, const at::Tensor& B,
                   const at::Tensor& C, const OptionalTensor& D, const OptionalTensor& state,
                   const OptionalTensor& lengths) {
  static const auto op = find_operator<decltype(outputs)>("lagssm::outputs");
  return op.call(u, A, B, C, D, state, lengths);
}

at::Tensor states(const at::Tensor& u, const at::Tensor& A, const at::Tensor& B,
                  const OptionalTensor& state, const OptionalTensor& lengths) {
  static const auto op = find_operator<decltype(states)>("lagssm::states");
  return op.call(u, A, B, state, lengths);
}

at::Tensor encode(const at::Tensor& u, const at::Tensor& A, const at::Tensor& B,
                  const OptionalTensor& state, const OptionalTensor& lengths) {
  static const auto op = find_operator<decltype(encode)>("lagssm::encode");
  return op.call(u, A, B, state, lengths);
}

at::Tensor convolve(const at::Tensor& u, const at::Tensor& kernel, const OptionalTensor& lengths) {
  static const auto op = find_operator<decltype(convolve)>("lagssm::convolve");
  return op.call(u, kernel, lengths);
}

namespace ops {
namespace {

Results dispatch_convolution(const Operands& x, Request request) {
  using Signatures = Adapters<dispatch>;
  static const auto outputs =
      find_operator<decltype(Signatures::legs_outputs)>("lagssm::_legs_outputs");
  static const auto last_state =
      find_operator<decltype(Signatures::legs_last_state)>("lagssm::_legs_last_state");
  const OptionalTensor lengths = or_none(x.lengths);
  if (x.taps == Taps::given) return {convolve(x.u, x.C, lengths)};
  Results results;
  if (has_outputs(request)) results.y = outputs.call(x.u, x.decays, x.C, or_none(x.D), lengths);
  if (has_last_state(request))
    results.state = last_state.call(x.u, x.decays, x.state_size().expect_int(), lengths);
  return results;
}

Results dispatch_in_pieces(const Operands& x, Request request) {
  static const auto op =
      find_operator<decltype(Adapters<dispatch>::in_pieces)>("lagssm::_in_pieces");
  if (x.taps == Taps::legs && request == Request::outputs) {  // two calls, as without pieces
    Operands memory = x;
    memory.size = x.state_size().expect_int();
    memory.C = memory.D = at::Tensor();
    return {dispatch_in_pieces(x, Request::outputs_only).y,
            dispatch_in_pieces(memory, Request::last_state).state};
  }
  return from_list(
      op.call(kRequestNames.at(static_cast<size_t>(request)), x.u, or_none(x.A), or_none(x.B),
              or_none(x.C), or_none(x.D), or_none(x.state), or_none(x.decays), or_none(x.lengths),
              x.size, or_none(x.resets), x.backwards),
      request);
}

Results dispatch_legs(const Operands& x, Request request) {
  using Signatures = Adapters<dispatch>;
  using Memory = decltype(Signatures::legs_memory<Request::all_states>);
  static const auto outputs = find_operator<decltype(Signatures::legs_ssm)>("lagssm::legs_ssm");
  static const auto all_states = find_operator<Memory>("lagssm::legs_states");
  static const auto last_state = find_operator<Memory>("lagssm::legs_encode");
  const OptionalTensor state = or_none(x.state);
  const OptionalTensor lengths = or_none(x.lengths);
  if (has_outputs(request)) {
    const auto [y, last] = outputs.call(x.u, x.decays, x.C, or_none(x.D), state, lengths);
    return {y, last};
  }
  const int64_t size = x.size.value_or(0);
  if (request == Request::all_states)
    return {.states = all_states.call(x.u, x.decays, size, state, lengths)};
  return {.state = last_state.call(x.u, x.decays, size, state, lengths)};
}

}  // namespace

Results dispatch(const Operands& x, Request request) {
  if (x.is_in_pieces()) return dispatch_in_pieces(x, request);
  if (x.taps != Taps::none) return dispatch_convolution(x, request);
  if (x.decays.defined()) return dispatch_legs(x, request);
  const OptionalTensor state = or_none(x.state);
  const OptionalTensor lengths = or_none(x.lengths);
  if (request == Request::all_states) return {.states = states(x.u, x.A, x.B, state, lengths)};
  if (request == Request::last_state) return {.state = encode(x.u, x.A, x.B, state, lengths)};
  if (request == Request::outputs_only)
    return {outputs(x.u, x.A, x.B, x.C, or_none(x.D), state, lengths)};
  const auto [y, last] = ssm(x.u, x.A, x.B, x.C, or_none(x.D), state, lengths);
  return {y, last};
}

Floats dispatch_backward(const Operands& x, const at::Tensor& states, const Results& grads,
                         Wanted wanted) {
  static const auto op = find_operator<decltype(backward_adapter<nullptr>)>("lagssm::_backward");
  const auto [u, A, B, C, D, state, decays] =
      op.call(or_none(grads.y), or_none(grads.state), or_none(grads.states), x.u, or_none(x.A),
              or_none(x.B), or_none(x.C), or_none(x.D), or_none(x.state), or_none(x.decays),
              or_none(x.lengths), or_none(states), or_none(x.resets), x.backwards, wanted[0],
              wanted[1], wanted[2], wanted[3], wanted[4], wanted[5], wanted[6]);
  return {or_undefined(u), or_undefined(A),     or_undefined(B),     or_undefined(C),
          or_undefined(D), or_undefined(state), or_undefined(decays)};
}

Request request_in_pieces(std::string_view name, Operands& x) {
  const auto* const found = std::ranges::find(kRequestNames, name);
  LAGSSM_CHECK(found != kRequestNames.end(), "request must be ssm, outputs, states or encode, got ",
               name);
  const auto request = static_cast<Request>(found - kRequestNames.begin());
  const bool reads = has_outputs(request);
  LAGSSM_CHECK(x.C.defined() == reads && (reads || !x.D.defined()), name,
               reads ? " needs C, got none" : " takes no C or D, but got one");
  if (!x.decays.defined()) {
    x.size.reset();
    return request;
  }
  LAGSSM_CHECK(!x.A.defined() && !x.B.defined(), "decays take the place of A and B, but got both");
  if (x.decays.dim() == 1) {
    x.taps = Taps::legs;
    LAGSSM_CHECK(
        !x.state.defined() && (request == Request::outputs_only || request == Request::last_state),
        "decays of shape (G,) serve outputs and encode with no state, got ", name,
        x.state.defined() ? " with one" : "");
  }
  return request;
}

Floats checked_backward(BackwardFunction fill, Operands x, const at::Tensor& states,
                        const Results& grads, Wanted wanted) {
  LAGSSM_CHECK(grads.y.defined() || grads.state.defined() || grads.states.defined(),
               "_backward needs grad_y, grad_state or grad_states, got none");
  if (!x.A.defined() && !x.C.defined()) {
    LAGSSM_CHECK(!grads.y.defined(), "a gradient of y needs C");
    x.size = (grads.state.defined() ? grads.state : grads.states)
                 .sym_size(-1)
                 .guard_int(__FILE__, __LINE__);
  }
  if (!x.A.defined() && !x.B.defined() && x.C.defined() &&
      (!x.decays.defined() || x.decays.dim() == 1)) {
    x.taps = x.decays.defined() ? Taps::legs : Taps::given;
    LAGSSM_CHECK(!x.state.defined() && !grads.state.defined() && !grads.states.defined(),
                 "a convolution has no state, but _backward got one");
  }
  LAGSSM_CHECK(!x.is_in_pieces() || !x.u.is_cuda(),
               "_backward has no CUDA kernel for resets or backwards");
  check_operands(x);
  check_gradients(x, states, grads, wanted);

  Floats results;
  for (size_t i = 0; i < kFloats.size(); ++i) {
    if (!wanted[i]) continue;
    const at::Tensor& operand = x.*kFloats[i];
    results.*kFloats[i] =
        i == 0 ? at::empty_like(operand) : operand.new_empty_symint(operand.sym_sizes());
  }
  fill(x, states, grads, results);
  return results;
}

Results empty_results(const Operands& x, Request request) {
  const auto options = x.u.options().dtype(x.state_type());
  const auto shape = x.u.sym_sizes();
  if (request == Request::all_states) {
    return {.states = at::empty_symint({shape[0], shape[1], shape[2], x.state_size()}, options)};
  }
  return {has_outputs(request) ? at::empty_like(x.u) : at::Tensor(),
          has_last_state(request) ? at::empty_symint({shape[0], shape[2], x.state_size()}, options)
                                  : at::Tensor()};
}

}  // namespace ops
}  // namespace lagssm
