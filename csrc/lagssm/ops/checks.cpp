#include "lagssm/ops/checks.h"

#include <ATen/ops/_assert_async.h>

#include <cmath>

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
                     time);
      }
    }
  }
}

void check_convolution(const Operands& x) {
  check_dense("kernel", x.C);
  LAGSSM_CHECK(x.C.dim() == 2 && x.C.sym_size(0) == x.u.sym_size(2),
               "kernel must have shape (channels = ", x.u.sym_size(2), ", taps), got ",
               x.C.sym_sizes());
  LAGSSM_CHECK(!x.D.defined(), "a kernel takes no D, but got one");
  check_like_u("kernel", x.C, x.u, false);
  check_lengths(x.lengths, x.u);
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

void check_state(const at::Tensor& state, const at::Tensor& u, const c10::SymInt& size) {
  if (!state.defined()) return;
  check_shape("state", state, "(batch, channels, N)", {u.sym_size(0), u.sym_size(2), size});
  check_like_u("state", state, u, false);
}

void check_operands(const Operands& x) {
  check_input(x.u);
  check_resets(x.resets, x.u);
  LAGSSM_CHECK(!x.backwards || !x.state.defined(),
               "a pass backwards in time takes no state, but got one");
  if (x.taps == Taps::given) return check_convolution(x);
  const c10::SymInt channels = x.u.sym_size(2);
  if (x.decays.defined()) {
    check_dense("decays", x.decays);
    if (x.taps == Taps::legs) {
      LAGSSM_CHECK(x.decays.dim() == 1, "decays must have shape (G,), got ", x.decays.sym_sizes());
    } else {
      LAGSSM_CHECK(x.decays.dim() == 3, "decays must have shape (batch, length, G), got ",
                   x.decays.sym_sizes());
      check_shape("decays", x.decays, "(batch, length, G)",
                  {x.u.sym_size(0), x.u.sym_size(1), x.decays.sym_size(2)});
    }
    check_timescales("decays", x.decays.sym_size(-1), channels);
    check_like_u("decays", x.decays, x.u, true);
    LAGSSM_CHECK(x.size || x.C.dim() == 2, "C must have shape (channels, N), got ",
                 x.C.sym_sizes());
  } else {
    LAGSSM_CHECK(x.A.defined() && x.B.defined(), "A and B must be tensors, got an undefined one");
    check_dense("A", x.A);
    LAGSSM_CHECK(x.A.dim() == 3 && x.A.sym_size(1) == x.A.sym_size(2),
                 "A must have shape (G, N, N), one matrix per timescale, got ", x.A.sym_sizes());
    check_timescales("A", x.A.sym_size(0), channels);
    check_shape("B", x.B, "(G, N)", {x.A.sym_size(0), x.A.sym_size(2)});
    check_like_u("A", x.A, x.u, true);
    check_like_u("B", x.B, x.u, true);
  }
  const c10::SymInt size = x.state_size();
  LAGSSM_CHECK(size >= 1 && size <= kLargestState,
               "the state size N must be from 1 to 1024 (plus one for first-order hold), got ",
               size);
  if (x.C.defined()) {
    LAGSSM_CHECK(
        x.C.dim() != 2 || x.C.sym_size(0) == channels,
        "u must have shape (batch, length, channels) with as many channels as C has rows (",
        x.C.sym_size(0), "), got ", x.u.sym_sizes());
    check_shape("C", x.C, "(channels, N)", {channels, size});
    check_like_u("C", x.C, x.u, false);
  }
  if (x.D.defined()) {
    check_shape("D", x.D, "(channels,)", {channels});
    check_like_u("D", x.D, x.u, false);
  }
  check_state(x.state, x.u, size);
  check_lengths(x.lengths, x.u);
  if (x.taps == Taps::none) check_step_values("decays", x.decays, x.lengths);
}

void check_gradients(const Operands& x, const at::Tensor& states, const Results& grads,
                     Wanted wanted) {
  const auto shape = x.u.sym_sizes();
  if (grads.y.defined()) {
    LAGSSM_CHECK(x.C.defined(), "a gradient of y needs C");
    check_shape("the gradient of y", grads.y, "(batch, length, channels)", shape);
    check_device("the gradient of y", grads.y, x.u);
  }
  check_state(grads.state, x.u, x.state_size());
  for (const at::Tensor& all : {states, grads.states}) {
    if (!all.defined()) continue;
    check_shape("states", all, "(batch, length, channels, N)",
                {shape[0], shape[1], shape[2], x.state_size()});
    check_device("states", all, x.u);
  }
  for (size_t i = 0; i < kFloats.size(); ++i) {
    LAGSSM_CHECK(!wanted[i] || (x.*kFloats[i]).defined(), "no gradient for absent ",
                 kFloatNames[i]);
  }
  LAGSSM_CHECK(!(wanted[1] && grads.states.defined()) || states.defined(),
               "the gradient of A needs states");
}

void check_step_values(const char* name, const at::Tensor& given, const at::Tensor& ends) {
  if (!given.defined()) return;
  const at::Tensor steps = fetched(given);
  const at::Tensor lengths = fetched(ends);
  if (asserted(steps)) {
    at::Tensor good = steps.ge(0).logical_and(steps.isfinite());
    if (lengths.defined())
      good = good.logical_or(within_lengths(steps, lengths).logical_not().unsqueeze(2));
    at::_assert_async(good.all(), text("lagssm: ", name, " must be finite and not negative"));
  }
  if (!readable(steps) || (lengths.defined() && !readable(lengths))) return;
  switch (steps.scalar_type()) {
    case at::kDouble:
      check_steps_as<double>(name, steps, lengths);
      break;
    case at::kFloat:
      check_steps_as<float>(name, steps, lengths);
      break;
    default:
      check_step_values(name, steps.to(at::kFloat), lengths);
  }
}

}  // namespace lagssm::ops
