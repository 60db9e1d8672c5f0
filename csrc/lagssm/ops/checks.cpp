#include "lagssm/ops/checks.h"

#include <ATen/ops/_assert_async.h>

#include <cmath>

#include "lagssm/ops/keys.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/support/indices.h"
#include "lagssm/ops/support/plain.h"
#include "lagssm/ops/support/views.h"

namespace lagssm::ops {
namespace {

// A basis has at most 1024 functions, and first-order hold adds one state.
constexpr int64_t kLargestState = 1025;

bool readable(const at::Tensor& tensor) { return is_plain(tensor) && tensor.is_cpu(); }

// Reading a value would stall the stream and break graph capture, so a GPU asserts instead.
bool asserted(const at::Tensor& tensor) { return is_plain(tensor) && tensor.is_cuda(); }

// Other devices have no such assertion to rely on, so their values are copied and read.
at::Tensor fetched(const at::Tensor& given) {
  const at::Tensor tensor = given.defined() && given.is_neg() ? given.resolve_neg() : given;
  return is_plain(tensor) && !tensor.is_cpu() && !tensor.is_cuda() ? tensor.detach().cpu() : tensor;
}

bool is_floating(at::ScalarType type) {
  return type == at::kFloat || type == at::kDouble || type == at::kHalf || type == at::kBFloat16;
}

// Beside a half-precision u, as under autocast, float32 is welcome too.
void check_like_u(const char* name, const at::Tensor& tensor, const at::Tensor& u, bool or_double) {
  const at::ScalarType type = tensor.scalar_type();
  const bool half = u.element_size() == 2;
  LAGSSM_CHECK(
      type == u.scalar_type() || (half && type == at::kFloat) || (or_double && type == at::kDouble),
      name, " must have the dtype of u (", u.scalar_type(), ")", half ? " or Float" : "",
      or_double && u.scalar_type() != at::kDouble ? " or Double" : "", ", got ", type);
  const bool waits_on_the_cpu = or_double && tensor.is_cpu() && !has_float64(u.device());
  if (!waits_on_the_cpu) check_device(name, tensor, u);
}

void check_timescales(const char* name, const c10::SymInt& groups, const c10::SymInt& channels) {
  LAGSSM_CHECK(groups >= 1 && (groups <= channels || channels == 0), name,
               " must hold from 1 to channels = ", channels, " timescales, got ", groups);
}

int64_t length_at(const at::Tensor& lengths, int64_t row) {
  const int64_t offset = row * lengths.stride(0);
  return lengths.scalar_type() == at::kLong ? data_of<const int64_t>(lengths)[offset]
                                            : data_of<const int32_t>(lengths)[offset];
}

template <typename T>
void check_steps_as(const char* name, const at::Tensor& steps, const at::Tensor& lengths) {
  const auto values = signal_of<const T>(steps);
  for (int64_t row = 0; row < steps.size(0); ++row) {
    const int64_t end =
        lengths.defined() ? std::min(length_at(lengths, row), steps.size(1)) : steps.size(1);
    for (int64_t time = 0; time < end; ++time) {
      for (int64_t i = 0; i < steps.size(2); ++i) {
        const T value = *values.at(row, time, i);
        LAGSSM_CHECK(value >= 0 && std::isfinite(value), name,
                     " must be finite and not negative, got ", value, " in row ", row, " at time ",
                     time, steps.size(2) > 1 ? text(" and index ", i) : "");
      }
    }
  }
}

void check_kernel(const Call& call) {
  check_dense("kernel", call.C);
  LAGSSM_CHECK(call.C.dim() == 2 && call.C.sym_size(0) == call.u.sym_size(2),
               "kernel must have shape (channels = ", call.u.sym_size(2), ", taps), got ",
               call.C.sym_sizes(), ". All channels can share one of (1, taps) or (taps,)");
  LAGSSM_CHECK(call.request == Request::outputs && !call.D.defined() && !call.state.defined(),
               "a kernel gives outputs alone, and takes no D or state");
  check_like_u("kernel", call.C, call.u, false);
}

void check_timing(const Call& call);

void check_steps(const Call& call) {
  const at::Tensor& steps = call.decays;
  check_timing(call);
  check_dense("steps", steps);
  const auto shape = call.u.sym_sizes();
  if (steps.dim() != 3 || steps.sym_size(2) == 1) {
    check_shape("steps", steps.dim() == 3 ? steps.squeeze(2) : steps, "(batch, length)",
                shape.slice(0, 2));
    LAGSSM_CHECK(steps.dim() == 3, "a call takes steps as (batch, length, 1), got ",
                 steps.sym_sizes());
  } else {
    check_shape("steps", steps, "(batch, length, channels)", shape);
  }
  check_device("steps", steps, call.u);
  LAGSSM_CHECK(!steps.is_complex(), "steps must have a real dtype, got ", steps.scalar_type());
}

void check_decays(const Call& call) {
  LAGSSM_CHECK(call.size || call.C.dim() == 2, "C must have shape (channels, N), got ",
               call.C.sym_sizes());
  if (call.log_dt.defined()) return check_steps(call);
  check_dense("decays", call.decays);
  LAGSSM_CHECK(call.decays.dim() == 3, "decays must have shape (batch, length, G), got ",
               call.decays.sym_sizes());
  check_shape("decays", call.decays, "(batch, length, G)",
              {call.u.sym_size(0), call.u.sym_size(1), call.decays.sym_size(2)});
  check_timescales("decays", call.decays.sym_size(2), call.u.sym_size(2));
  check_like_u("decays", call.decays, call.u, true);
}

// A and B with `dimensions` in A, whose shapes the other two describe.
void check_matrices(const Call& call, int64_t dimensions, const char* of_A, const char* of_B) {
  LAGSSM_CHECK(call.A.defined() && call.B.defined(),
               "A and B must be tensors, got an undefined one");
  check_dense("A", call.A);
  LAGSSM_CHECK(call.A.dim() == dimensions && call.A.sym_size(-1) == call.A.sym_size(-2),
               "A must have shape ", of_A, ", got ", call.A.sym_sizes());
  if (dimensions > 2) check_timescales("A", call.A.sym_size(-3), call.u.sym_size(2));
  check_shape("B", call.B, of_B, call.A.sym_sizes().slice(0, dimensions - 1));
  check_like_u("A", call.A, call.u, true);
  check_like_u("B", call.B, call.u, true);
}

void check_tables(const Call& call) {
  check_dense("A", call.A);
  check_dense("B", call.B);
  LAGSSM_CHECK(
      call.A.dim() == 4 && call.B.dim() == 3 && call.A.sym_size(2) == call.A.sym_size(3) + 1,
      "tables must have shapes (levels, G, N + 1, N) and (G, chunk, N), got ", call.A.sym_sizes(),
      " and ", call.B.sym_sizes());
  check_timescales("A", call.A.sym_size(1), call.u.sym_size(2));
}

void check_timing(const Call& call) {
  LAGSSM_CHECK(call.carrier.defined() || !call.carrier_shift.defined(),
               "carrier_shift needs a carrier, got none");
  for (const auto& [name, own] :
       {std::pair{"log_dt", &call.log_dt}, std::pair{"carrier", &call.carrier},
        std::pair{"carrier_shift", &call.carrier_shift}}) {
    if (own != &call.log_dt && !own->defined()) continue;
    check_dense(name, *own);
    LAGSSM_CHECK(
        own->dim() == 1 && own->is_floating_point() && own->sym_size(0) == call.log_dt.sym_size(0),
        name, " must be floating, with shape (G,), got ", own->scalar_type(), " ",
        own->sym_sizes());
    if (has_float64(call.u.device())) check_device(name, *own, call.u);
  }
  check_timescales("log_dt", call.log_dt.sym_size(0), call.u.sym_size(2));
}

void check_dynamics(const Call& call) {
  const Dynamics dynamics = call.dynamics;
  const bool has_matrices = dynamics != Dynamics::decays && dynamics != Dynamics::kernel;
  LAGSSM_CHECK(has_matrices || (!call.A.defined() && !call.B.defined()),
               dynamics == Dynamics::decays ? "decays take" : "a kernel takes",
               " the place of A and B, but got both");
  LAGSSM_CHECK(
      (dynamics == Dynamics::decays || (!call.decays.defined() && !call.size)) &&
          (dynamics == Dynamics::timescales ||
           ((dynamics == Dynamics::decays || !call.log_dt.defined()) && !call.carrier.defined() &&
            !call.carrier_shift.defined() && call.hold == Hold::zoh)),
      "decays and size are for the dynamics 'decays', and log_dt, carriers and hold for "
      "'timescales', but got one with other dynamics");
  switch (dynamics) {
    case Dynamics::matrices:
      return check_matrices(call, 3, "(G, N, N), one matrix per timescale", "(G, N)");
    case Dynamics::timescales:
      check_timing(call);
      return check_matrices(call, 2, "(N, N)", "(N,)");
    case Dynamics::decays:
      return check_decays(call);
    case Dynamics::choices:
      check_shape("choice", call.choice, "(batch, length)", call.u.sym_sizes().slice(0, 2));
      return check_matrices(call, 4, "(K, G, N, N)", "(K, G, N)");
    case Dynamics::tables:
      return check_tables(call);
    case Dynamics::kernel:
      return check_kernel(call);
  }
}

void check_state(const at::Tensor& state, const at::Tensor& u, const c10::SymInt& size) {
  if (!state.defined()) return;
  check_shape("state", state, "(batch, channels, N)", {u.sym_size(0), u.sym_size(2), size});
  check_like_u("state", state, u, false);
}

void check_readout(const char* name, const at::Tensor& C, const Call& call) {
  check_dense(name, C);
  LAGSSM_CHECK(C.dim() != 2 || C.sym_size(0) == call.u.sym_size(2),
               "u must have shape (batch, length, channels) with as many channels as C has rows (",
               C.sym_size(0), "), got ", call.u.sym_sizes());
  check_shape(name, C, "(channels, N)", {call.u.sym_size(2), call.state_size()});
  check_like_u(name, C, call.u, false);
}

}  // namespace

void check_dense(const char* name, const at::Tensor& tensor) {
  LAGSSM_CHECK(tensor.defined(), name, " must be a tensor, got an undefined one");
  LAGSSM_CHECK(!tensor.is_nested(), name,
               " must be a dense tensor, got a nested one. Pad the rows to one length, and pass "
               "their own as lengths");
  LAGSSM_CHECK(tensor.layout() == at::kStrided, name, " must be a dense tensor, got layout ",
               tensor.layout());
}

void check_shape(const char* name, const at::Tensor& tensor, const char* meaning,
                 c10::SymIntArrayRef expected) {
  check_dense(name, tensor);
  LAGSSM_CHECK(tensor.sym_sizes().equals(expected), name, " must have shape ", meaning, " = ",
               expected, ", got ", tensor.sym_sizes());
}

void check_device(const char* name, const at::Tensor& tensor, const at::Tensor& u) {
  LAGSSM_CHECK(tensor.device() == u.device(), name, " must be on the device of u (", u.device(),
               "), got ", tensor.device(),
               tensor.is_meta() ? ". Load it, or call to_empty and reset_parameters" : "");
}

void check_input(const at::Tensor& u) {
  check_dense("u", u);
  LAGSSM_CHECK(u.dim() == 3, "u must have shape (batch, length, channels), got ", u.sym_sizes());
  LAGSSM_CHECK(is_floating(u.scalar_type()),
               "u must have dtype float32, float64, float16 or bfloat16, got ", u.scalar_type());
}

void check_lengths(const at::Tensor& lengths, const at::Tensor& u) {
  if (!lengths.defined()) return;
  LAGSSM_CHECK(lengths.scalar_type() == at::kLong || lengths.scalar_type() == at::kInt,
               "lengths must have dtype int64 or int32, got ", lengths.scalar_type());
  check_shape("lengths", lengths, "(batch,)", {u.sym_size(0)});
  check_device("lengths", lengths, u);
  if (asserted(lengths)) {
    at::_assert_async(lengths.clamp(0, u.size(1)).eq(lengths).all(),
                      "lagssm: lengths must be from 0 to the length of u");
  }
  const at::Tensor values = fetched(lengths);
  for (int64_t row = 0; readable(values) && row < values.size(0); ++row) {
    const int64_t length = length_at(values, row);
    LAGSSM_CHECK(length >= 0 && length <= u.size(1),
                 "lengths must be from 0 to length = ", u.size(1), ", got ", length, " in row ",
                 row);
  }
}

void check_resets(const at::Tensor& resets, const at::Tensor& u) {
  if (!resets.defined()) return;
  LAGSSM_CHECK(resets.scalar_type() == at::kBool, "resets must have dtype bool, got ",
               resets.scalar_type());
  check_shape("resets", resets, "(batch, length)", {u.sym_size(0), u.sym_size(1)});
  check_device("resets", resets, u);
}

void check_call(const Call& call, bool reads_steps) {
  check_input(call.u);
  check_lengths(call.lengths, call.u);
  check_resets(call.resets, call.u);
  LAGSSM_CHECK(call.direction == Direction::forward || !call.state.defined(),
               "a pass backwards in time takes no state, but got one");
  check_dynamics(call);
  if (reads_steps)
    check_step_values(call.log_dt.defined() ? "steps" : "decays", call.decays, call.lengths);
  if (call.dynamics == Dynamics::kernel) return;
  const c10::SymInt size = call.state_size();
  LAGSSM_CHECK(size >= 1 && size <= kLargestState,
               "the state size N must be from 1 to 1024 (plus one for first-order hold), got ",
               size);
  LAGSSM_CHECK(call.wants_outputs() || (!call.C.defined() && !call.D.defined()),
               "a call for states takes no C or D, but got one");
  if (call.wants_outputs()) {
    check_readout("C", call.C, call);
    if (call.direction == Direction::both) check_readout("C_reverse", call.C_reverse, call);
  }
  if (call.D.defined()) {
    check_shape("D", call.D, "(channels,)", {call.u.sym_size(2)});
    check_like_u("D", call.D, call.u, false);
  }
  check_state(call.state, call.u, size);
}

void check_gradients(const Call& call, const at::Tensor& states, const Results& grads,
                     Wanted wanted) {
  LAGSSM_CHECK(!call.has_parts() && has_kernels(call), "this call has no backward kernel");
  const bool is_for_states = call.request == Request::states;
  LAGSSM_CHECK((call.wants_outputs() || !grads.y.defined()) &&
                   (call.wants_last_state() || !grads.state.defined()) &&
                   is_for_states == grads.states.defined() &&
                   (is_for_states || grads.y.defined() || grads.state.defined()),
               "backward needs a gradient of the call's own results, and of no others");
  const auto shape = call.u.sym_sizes();
  if (grads.y.defined()) {
    check_shape("the gradient of y", grads.y, "(batch, length, channels)", shape);
    check_device("the gradient of y", grads.y, call.u);
  }
  check_state(grads.state, call.u, call.state_size());
  for (const at::Tensor& all : {states, grads.states}) {
    if (!all.defined()) continue;
    check_shape("states", all, "(batch, length, channels, N)",
                {shape[0], shape[1], shape[2], call.state_size()});
    check_device("states", all, call.u);
  }
  for (size_t i = 0; i < kFloats.size(); ++i) {
    if (!wanted[i]) continue;
    const auto member = kFloats[i];
    const bool is_matrix = member == &Floats::A || member == &Floats::B;
    LAGSSM_CHECK((call.*member).defined() && member != &Floats::C_reverse &&
                     !(is_matrix && call.dynamics == Dynamics::timescales),
                 "this call gives no gradient for ", kTensorNames[i]);
    LAGSSM_CHECK(
        !is_for_states || states.defined() || (member != &Floats::A && member != &Floats::log_dt),
        "the gradient of ", kTensorNames[i], " needs states");
  }
}

void check_step_values(const char* name, const at::Tensor& given, const at::Tensor& ends) {
  if (!given.defined()) return;
  const at::Tensor steps = fetched(given);
  const at::Tensor lengths = fetched(ends);
  if (asserted(steps) && steps.numel() > 0) {
    const at::Tensor own =
        lengths.defined()
            ? at::where(within_lengths(steps, lengths).unsqueeze(2), steps.detach(), 0)
            : steps.detach();
    const auto [least, most] =
        at::aminmax(as_type(own, at::promote_types(own.scalar_type(), at::kFloat)));
    at::_assert_async(least.ge(0).logical_and(most.lt(INFINITY)),
                      text("lagssm: ", name, " must be finite and not negative"));
  }
  if (!readable(steps) || (lengths.defined() && !readable(lengths))) return;
  if (steps.scalar_type() == at::kDouble) return check_steps_as<double>(name, steps, lengths);
  const OutsideAnyMode outside;
  check_steps_as<float>(name, as_type(steps, at::kFloat), lengths);
}

}  // namespace lagssm::ops
