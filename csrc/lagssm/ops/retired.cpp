// Private operators that nothing here calls any more. Programs exported by earlier releases hold
// them, so each keeps its schema, and translates its arguments to a Call.
#include <ATen/TensorOperators.h>

#include "lagssm/ops/checks.h"
#include "lagssm/ops/portable/portable.h"
#include "lagssm/ops/portable/reference.h"
#include "lagssm/ops/registration.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/time/steps.h"

namespace lagssm::ops {
namespace {

using Maybe = const OptionalTensor&;

// These operators were not told the dynamics. Decays of shape (G,) stood for learned timescales.
Call retired_call(Request request, const at::Tensor& u, Maybe A, Maybe B, Maybe C, Maybe D,
                  Maybe state, Maybe decays, Maybe lengths, std::optional<int64_t> size,
                  Maybe resets = {}, bool backwards = false) {
  Call call{{u, or_undefined(A), or_undefined(B), or_undefined(C), or_undefined(D),
             or_undefined(state), or_undefined(decays)},
            or_undefined(lengths),
            or_undefined(resets),
            {},
            request};
  if (backwards) call.direction = Direction::backward;
  if (!decays) return call;
  call.dynamics = Dynamics::decays;
  call.size = size;
  if (decays->dim() != 1) return call;
  LAGSSM_CHECK(!state && (request == Request::outputs || request == Request::encode),
               "decays of shape (G,) serve outputs and encode with no state");
  call.dynamics = Dynamics::timescales;
  call.log_dt = to_precise(std::exchange(call.decays, {})).log();
  call.A = legs_generator(call.state_size().guard_int(__FILE__, __LINE__), call.log_dt.options());
  call.B = -call.A.select(1, 0);
  call.size.reset();
  return call;
}

template <ForwardFunction form>
std::vector<at::Tensor> in_pieces(std::string_view request, const at::Tensor& u, Maybe A, Maybe B,
                                  Maybe C, Maybe D, Maybe state, Maybe decays, Maybe lengths,
                                  std::optional<int64_t> size, Maybe resets, bool backwards) {
  return to_list(form(retired_call(parse_request(request), u, A, B, C, D, state, decays, lengths,
                                   size, resets, backwards)));
}

at::Tensor legs_outputs(const at::Tensor& u, const at::Tensor& decays, const at::Tensor& C, Maybe D,
                        Maybe lengths) {
  return run(retired_call(Request::outputs, u, {}, {}, C, D, {}, decays, lengths, {})).y;
}

at::Tensor legs_last_state(const at::Tensor& u, const at::Tensor& decays, int64_t size,
                           Maybe lengths) {
  return run(retired_call(Request::encode, u, {}, {}, {}, {}, {}, decays, lengths, size)).state;
}

auto retired_backward(Maybe grad_y, Maybe grad_state, Maybe grad_states, const at::Tensor& u,
                      Maybe A, Maybe B, Maybe C, Maybe D, Maybe state, Maybe decays, Maybe lengths,
                      Maybe states, Maybe resets, bool backwards, bool for_u, bool for_A,
                      bool for_B, bool for_C, bool for_D, bool for_state, bool for_decays) {
  const Request request = grad_states  ? Request::states
                          : !C         ? Request::encode
                          : grad_state ? Request::ssm
                                       : Request::outputs;
  Maybe sized = grad_state ? grad_state : grad_states;
  Call call =
      retired_call(request, u, A, B, C, D, state, decays, lengths,
                   sized ? std::optional(sized->size(-1)) : std::nullopt, resets, backwards);
  if (!A && !decays) call.dynamics = Dynamics::kernel;
  const bool is_learned = call.dynamics == Dynamics::timescales;
  Wanted wanted;
  for (size_t i = 0; const bool each : {for_u, for_A, for_B, for_C, for_D, for_state,
                                        for_decays && !is_learned, for_decays && is_learned})
    wanted[i++] = each;
  const Floats of = run_backward(
      call, or_undefined(states),
      {or_undefined(grad_y), or_undefined(grad_state), or_undefined(grad_states)}, wanted);
  return std::tuple(or_none(of.u), or_none(of.A), or_none(of.B), or_none(of.C), or_none(of.D),
                    or_none(of.state),
                    or_none(decays && of.log_dt.defined() ? of.log_dt / *decays : of.decays));
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(lagssm, library) {
  register_composite(library, "_in_pieces", &in_pieces<run>);
  register_composite(library, "_in_pieces_portable", &in_pieces<portable_for_onnx>);
  register_composite(library, "_legs_outputs", &legs_outputs);
  register_composite(library, "_legs_last_state", &legs_last_state);
  register_composite(library, "_backward", &retired_backward);
  register_composite(library, "_checked_steps", &checked_steps);
}

}  // namespace lagssm::ops
