#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

#include "lagssm/ops/checks.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/portable/portable.h"
#include "lagssm/ops/support/views.h"

namespace lagssm::ops {
namespace {

// The call as if every sample had made this choice.
Call with_choice(Call call, int64_t choice) {
  call.dynamics = Dynamics::matrices;
  call.A = call.A[choice];
  call.B = call.B[choice];
  call.choice.reset();
  return call;
}

// Rows that all make these `choices`. Each stretch of equal ones is a call, from the last's state.
Results run_stretches(ForwardFunction forward, const Call& call, const at::Tensor& choices) {
  // Read by item, since under torch.func a tensor has no pointer to its data.
  const auto [picks, unused, counts] = at::unique_consecutive(choices, false, true);
  std::vector<int64_t> sizes(counts.size(0));
  for (int64_t i = 0; i < counts.size(0); ++i) sizes[i] = counts[i].item<int64_t>();
  const bool wants_states = call.request == Request::states;
  std::vector<at::Tensor> pieces;
  at::Tensor state = call.state;
  int64_t start = 0;
  for (const at::Tensor& u : call.u.split_with_sizes(sizes, 1)) {
    Call stretch = with_choice(call, picks[std::ssize(pieces)].item<int64_t>());
    stretch.u = u;
    stretch.state = state;
    if (call.wants_outputs()) stretch.request = Request::ssm;
    if (call.lengths.defined()) stretch.lengths = (call.lengths - start).clamp(0, u.size(1));
    if (call.resets.defined()) stretch.resets = call.resets.narrow(1, start, u.size(1));
    const Results results = forward(stretch);
    state = wants_states ? results.states.select(1, -1) : results.state;
    pieces.push_back(wants_states ? results.states : results.y);
    start += u.size(1);
  }
  if (wants_states) return {.states = at::cat(pieces, 1)};
  return {call.wants_outputs() ? at::cat(pieces, 1) : at::Tensor(),
          call.wants_last_state() ? state : at::Tensor()};
}

Results run_rows_apart(ForwardFunction forward, const Call& call, const at::Tensor& choices) {
  std::vector<Results> rows;
  for (const at::Tensor& u : call.u.split(1)) {
    const int64_t index = std::ssize(rows);
    Call row = call;
    row.u = u;
    for (at::Tensor* const each : {&row.state, &row.lengths, &row.resets}) {
      if (each->defined()) *each = each->narrow(0, index, 1);
    }
    rows.push_back(run_stretches(forward, row, choices[index]));
  }
  Results whole;
  for (const auto member : kResults) {
    if (!(rows[0].*member).defined()) continue;
    std::vector<at::Tensor> parts(rows.size());
    std::ranges::transform(rows, parts.begin(), member);
    whole.*member = at::cat(parts);
  }
  return whole;
}

Results run_one_way(ForwardFunction forward, const Call& call) {
  if (call.dynamics != Dynamics::choices) return forward(call);
  if (call.u.numel() == 0) return forward(with_choice(call, 0));
  if (call.direction == Direction::backward)
    return by_flipping([&](const Call& mirror) { return run_one_way(forward, mirror); }, call);
  const at::Tensor choices = call.choice.to(at::kCPU, at::kLong);
  Results results = (choices == choices[0]).all().item<bool>()
                        ? run_stretches(forward, call, choices[0])
                        : run_rows_apart(forward, call, choices);
  if (results.y.defined()) results.y = at::zeros_like(call.u) + results.y;  // in the layout of u
  return results;
}

Results run_both_ways(ForwardFunction forward, Call call) {
  const at::Tensor C_reverse = std::exchange(call.C_reverse, {});
  call.direction = Direction::forward;
  Results results = run_one_way(forward, call);
  call.direction = Direction::backward;
  call.C = C_reverse;
  call.D.reset();
  const Results back = run_one_way(forward, call);
  if (results.y.defined()) results.y = results.y + back.y;
  for (const auto member : {&Results::state, &Results::states}) {
    if ((back.*member).defined()) results.*member = at::stack({results.*member, back.*member});
  }
  return results;
}

}  // namespace

Results run_in_parts(ForwardFunction forward, const Call& given) {
  Call call = under_autocast(given);
  check_call(call);
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  // Outputs and gradients are summed over the parts, which a half type would round at each term.
  for (const auto member : kFloats) call.*member = at_least_single(call.*member);
  Results results =
      call.direction == Direction::both ? run_both_ways(forward, call) : run_one_way(forward, call);
  results.y = as_type(results.y, given.u.scalar_type());
  return results;
}

}  // namespace lagssm::ops
