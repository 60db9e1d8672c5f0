#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

#include "lagssm/ops/checks.h"
#include "lagssm/ops/portable/portable.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/support/indices.h"
#include "lagssm/ops/time/steps.h"

namespace lagssm::ops {
namespace {

// c[k] = A c[k-1] + B u[k], held still past each row's end. `matrices(k)` gives each channel's A
// and B. Returns the initial state and then every other, (batch, length + 1, channels, N).
template <typename Matrices>
at::Tensor recurrence(const at::Tensor& u, at::Tensor c, const at::Tensor& within,
                      const at::Tensor& resets, const Matrices& matrices) {
  std::vector<at::Tensor> history{c};
  for (const at::Tensor& sample : u.unbind(1)) {
    const int64_t k = std::ssize(history) - 1;
    const auto [A, B] = matrices(k);
    const at::Tensor kept =
        resets.defined() ? at::where(resets.select(1, k).view({-1, 1, 1}), 0, c) : c;
    const at::Tensor next = at::einsum("...hnm,...hm->...hn", {A, kept}) + B * sample.unsqueeze(-1);
    c = at::where(within.select(1, k).view({-1, 1, 1}), next, c);
    history.push_back(c);
  }
  return at::stack(history, 1);
}

at::Tensor state_history(const Call& call, const at::Tensor& u, const at::Tensor& within) {
  const int64_t size = call.state_size().guard_int(__FILE__, __LINE__);
  const int64_t channels = u.size(2);
  const int64_t groups = call.A.defined() ? call.A.size(0) : call.decays.size(2);
  const at::Tensor group = group_of_channels(channels, groups, u.device());
  const at::Tensor start =
      call.state.defined() ? call.state.to(u.dtype()) : u.new_zeros({u.size(0), channels, size});
  if (call.A.defined()) {
    const TensorPair fixed{call.A.to(u.dtype()).index_select(0, group),
                           call.B.to(u.dtype()).index_select(0, group)};
    return recurrence(u, start, within, call.resets,
                      [&](int64_t) -> const TensorPair& { return fixed; });
  }
  // Where the checks cannot read values, as under vmap, a negative step still must not pass
  // quietly.
  const at::Tensor decays =
      at::where(within.unsqueeze(-1), at::where(call.decays < 0, NAN, call.decays), 0)
          .to(u.dtype());
  const at::Tensor G = legs_generator(size, u.options());
  return recurrence(u, start, within, call.resets, [&](int64_t k) {
    const at::Tensor A =
        at::matrix_exp(decays.select(1, k).unsqueeze(-1).unsqueeze(-1) * G).index_select(1, group);
    return TensorPair{A, at::eye(size, u.options())[0] - A.select(-1, 0)};
  });
}

at::Tensor summed_over_lags(const at::Tensor& u, const at::Tensor& kernel) {
  at::Tensor y = at::zeros_like(u);
  for (int64_t lag = 0; lag < std::min(u.size(1), kernel.size(1)); ++lag) {
    const at::Tensor terms = u.narrow(1, 0, u.size(1) - lag) * kernel.select(1, lag);
    y = y + at::constant_pad_nd(terms, {0, 0, lag, 0});
  }
  return y;
}

}  // namespace

Results reference(const Call& call) {
  check_call(call);
  if (!has_float64(call.u.device())) return by_way_of_the_cpu(reference, call);
  if (call.dynamics == Dynamics::decays && call.log_dt.defined())
    return reference(with_plain_decays(call));
  if (call.direction == Direction::backward) return by_flipping(reference, call);
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  const at::Tensor within = within_lengths(call.u, call.lengths);
  const at::Tensor u = at::where(within.unsqueeze(-1), call.u, 0).to(at::kDouble);
  // Adding to zeros of u's layout gives y that layout.
  const auto like_u = [&](const at::Tensor& y) {
    return at::zeros_like(call.u) + y.to(call.u.dtype());
  };
  if (call.dynamics == Dynamics::kernel)
    return {
        like_u(at::where(within.unsqueeze(-1), summed_over_lags(u, call.C.to(at::kDouble)), 0))};

  const at::Tensor history = state_history(call, u, within);
  const at::Tensor last =
      history.select(1, -1).to(call.state_type(), false, true, at::MemoryFormat::Contiguous);
  if (call.request == Request::encode) return {.state = last};
  const at::Tensor all = at::where(within.unsqueeze(-1).unsqueeze(-1), history.slice(1, 1), 0);
  if (call.request == Request::states) return {.states = all.to(call.state_type()).contiguous()};

  at::Tensor y = (all * call.C.to(at::kDouble)).sum(-1);
  if (call.D.defined()) y = y + call.D.to(at::kDouble) * u;
  return {like_u(y), call.wants_last_state() ? last : at::Tensor()};
}

at::Tensor legs_generator(int64_t size, const at::TensorOptions& options) {
  const at::Tensor n = at::arange(size, options);
  const at::Tensor r = (2 * n + 1).sqrt();
  return -at::outer(r, r).tril(-1) - at::diag(n + 1);
}

}  // namespace lagssm::ops
