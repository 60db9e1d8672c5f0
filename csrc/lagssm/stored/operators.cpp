// Private operators that nothing calls any more, but which earlier releases' exported programs
// hold.
#include <ATen/TensorOperators.h>

#include "lagssm/ops/checks.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/portable/portable.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/time/steps.h"
#include "lagssm/ops/time/timescales.h"

namespace lagssm::stored {
namespace {

using In = const at::Tensor&;
using Maybe = const OptionalTensor&;
using ops::or_undefined;

std::vector<at::Tensor> in_pieces(std::string_view request, In u, Maybe A, Maybe B, Maybe C,
                                  Maybe D, Maybe state, Maybe decays, Maybe lengths,
                                  std::optional<int64_t> size, Maybe resets, bool backwards) {
  ops::Call call{{u, or_undefined(A), or_undefined(B), or_undefined(C), or_undefined(D),
                  or_undefined(state), or_undefined(decays)},
                 or_undefined(lengths),
                 or_undefined(resets),
                 {},
                 ops::parse_request(request)};
  if (backwards) call.direction = ops::Direction::backward;
  if (decays) {
    call.dynamics = ops::Dynamics::decays;
    call.size = size;
  }
  if (decays && decays->dim() == 1) {  // the learned timescales of Exponential + Legendre
    call.dynamics = ops::Dynamics::timescales;
    call.log_dt = ops::to_precise(std::exchange(call.decays, {})).log();
    call.A =
        ops::legs_generator(call.state_size().guard_int(__FILE__, __LINE__), call.log_dt.options());
    call.B = -call.A.select(1, 0);
    call.size.reset();
  }
  return ops::to_list(ops::run(call));
}

at::Tensor legs_outputs(In u, In decays, In C, Maybe D, Maybe lengths) {
  return in_pieces("outputs", u, {}, {}, C, D, {}, decays, lengths, {}, {}, false)[0];
}

at::Tensor legs_last_state(In u, In decays, int64_t size, Maybe lengths) {
  return in_pieces("encode", u, {}, {}, {}, {}, {}, decays, lengths, size, {}, false)[0];
}

at::Tensor decays_of(In steps, In u, Maybe lengths, In dt, double rate) {
  return ops::checked_steps(steps, u, lengths).unsqueeze(2) * (dt * rate);
}

}  // namespace

// clang-format off
TORCH_LIBRARY_FRAGMENT(lagssm, library) {
  const auto add = [&](const std::string& name, const char* arguments, auto* function) {
    library.def((name + arguments).c_str(), {at::Tag::pt2_compliant_tag});
    ops::register_composite(library, name.c_str(), function);
  };
  add("_in_pieces", "(str request, Tensor u, Tensor? A, Tensor? B, Tensor? C, Tensor? D, Tensor? state, Tensor? decays, Tensor? lengths, int? size, Tensor? resets, bool backwards) -> Tensor[]", &in_pieces);
  add("_legs_outputs", "(Tensor u, Tensor decays, Tensor C, Tensor? D, Tensor? lengths) -> Tensor", &legs_outputs);
  add("_legs_last_state", "(Tensor u, Tensor decays, int size, Tensor? lengths) -> Tensor", &legs_last_state);
  add("_exponentiate", "(Tensor generator, Tensor impulse, Tensor dt, str hold) -> (Tensor, Tensor)", &ops::exponentiate<ops::flow>);
  add("_decays", "(Tensor steps, Tensor u, Tensor? lengths, Tensor dt, float rate) -> Tensor", &decays_of);
  add("_checked_steps", "(Tensor steps, Tensor u, Tensor? lengths) -> Tensor", &ops::checked_steps);
}
// clang-format on

}  // namespace lagssm::stored
