#include "lagssm/ops/time/timescales.h"

#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>
#include <torch/library.h>

#include "lagssm/memory/hold.h"
#include "lagssm/ops/autocast.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/portable/flipping.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/support/indices.h"
#include "lagssm/ops/time/flow.h"

namespace lagssm::ops {
namespace {

// Rows whose samples all make the same choices.
Results run_rows(const Operands& x, const at::Tensor& choices, Request request) {
  // Read by item, since under torch.func a tensor has no pointer to its data.
  const auto [picks, unused, counts] = at::unique_consecutive(choices, false, true);
  std::vector<int64_t> sizes(counts.size(0));
  for (int64_t i = 0; i < counts.size(0); ++i) sizes[i] = counts[i].item<int64_t>();
  Operands stretch = x;
  std::vector<at::Tensor> pieces;
  int64_t start = 0;
  for (const at::Tensor& u : x.u.split_with_sizes(sizes, 1)) {
    stretch.u = u;
    const auto pick = picks[std::ssize(pieces)].item<int64_t>();
    stretch.A = x.A[pick];
    stretch.B = x.B[pick];
    if (x.lengths.defined()) stretch.lengths = (x.lengths - start).clamp(0, u.size(1));
    if (x.resets.defined()) stretch.resets = x.resets.narrow(1, start, u.size(1));
    const Results results = dispatch(stretch, has_outputs(request) ? Request::outputs : request);
    stretch.state = request == Request::all_states ? results.states.select(1, -1) : results.state;
    pieces.push_back(request == Request::all_states ? results.states : results.y);
    start += u.size(1);
  }
  if (request == Request::all_states) return {.states = at::cat(pieces, 1)};
  return {has_outputs(request) ? at::cat(pieces, 1) : at::Tensor(), stretch.state};
}

// As in the memory core, a leading constant, and for foh a ramp, make the exponential yield B too.
template <auto exponential>
TensorPair exponentiate_by(const at::Tensor& generator, const at::Tensor& impulse,
                           const at::Tensor& dt, std::string_view hold) {
  const Hold kind = parse_hold(hold);
  const int64_t size = impulse.size(0);
  const int64_t leading = kind == Hold::foh ? 2 : 1;
  at::Tensor M = at::constant_pad_nd(at::cat({impulse.unsqueeze(1), generator}, 1),
                                     {leading - 1, 0, leading, 0});
  if (kind == Hold::foh)
    M = M + at::constant_pad_nd(at::ones({1, 1}, impulse.options()), {0, size + 1, 1, size});
  const at::Tensor rows = exponential(M, dt).slice(1, leading);

  const at::Tensor A = rows.slice(2, leading);
  if (kind == Hold::dirac) return {A.contiguous(), impulse.expand({dt.size(0), size}).contiguous()};
  const at::Tensor level = rows.select(2, leading - 1);
  if (kind == Hold::zoh) return {A.contiguous(), level.contiguous()};
  const at::Tensor newest = rows.select(2, 0) / dt.unsqueeze(1);
  return {at::constant_pad_nd(at::cat({A, (level - newest).unsqueeze(2)}, 2), {0, 0, 0, 1}),
          at::constant_pad_nd(newest, {0, 1}, 1)};
}

}  // namespace

TensorPair exponentiate(const at::Tensor& generator, const at::Tensor& impulse,
                        const at::Tensor& dt, std::string_view hold) {
  return exponentiate_by<flow>(generator, impulse, dt, hold);
}

at::Tensor checked_steps(const at::Tensor& steps, const at::Tensor& u,
                         const OptionalTensor& lengths) {
  check_input(u);
  check_lengths(or_undefined(lengths), u);
  check_shape("steps", steps, "(batch, length)", {u.sym_size(0), u.sym_size(1)});
  check_device("steps", steps, u);
  LAGSSM_CHECK(!steps.is_complex(), "steps must have a real dtype, got ", steps.scalar_type());
  check_step_values("steps", steps.unsqueeze(2), or_undefined(lengths));
  at::Tensor precise = to_precise(steps).clone();
  if (!lengths) return precise;
  return at::where(within_lengths(u, *lengths).to(precise.device()), precise, 0);
}

at::Tensor decays_of(const at::Tensor& steps, const at::Tensor& u, const OptionalTensor& lengths,
                     const at::Tensor& dt, double rate) {
  return checked_steps(steps, u, lengths).unsqueeze(2) * (dt * rate);
}

Results run_in_stretches(const Operands& operands, const at::Tensor& choice, Request request) {
  const Operands x = under_autocast(operands);
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  Operands first = x;
  first.A = x.A[0];
  first.B = x.B[0];
  check_operands(first);
  check_shape("choice", choice, "(batch, length)", {x.u.size(0), x.u.size(1)});
  if (x.u.numel() == 0) return dispatch(first, request);
  if (x.backwards) {
    const at::Tensor mirrored = flipped(choice, x.lengths);
    return by_flipping([&](const Operands& mirror,
                           Request own) { return run_in_stretches(mirror, mirrored, own); },
                       x, request);
  }

  const at::Tensor choices = choice.to(at::kCPU, at::kLong);
  Results whole;
  if ((choices == choices[0]).all().item<bool>()) {
    whole = run_rows(x, choices[0], request);
  } else {
    std::vector<Results> rows;
    const std::vector<at::Tensor> inputs = x.u.split(1);
    for (int64_t r = 0; r < x.u.size(0); ++r) {
      Operands row = x;
      row.u = inputs[r];
      if (x.state.defined()) row.state = x.state.narrow(0, r, 1);
      if (x.lengths.defined()) row.lengths = x.lengths.narrow(0, r, 1);
      if (x.resets.defined()) row.resets = x.resets.narrow(0, r, 1);
      rows.push_back(run_rows(row, choices[r], request));
    }
    for (const auto member : {&Results::y, &Results::state, &Results::states}) {
      if (!(rows[0].*member).defined()) continue;
      std::vector<at::Tensor> parts(rows.size());
      std::ranges::transform(rows, parts.begin(), member);
      whole.*member = at::cat(parts);
    }
  }
  if (whole.y.defined()) whole.y = at::zeros_like(x.u) + whole.y;  // in the layout of u
  return whole;
}

at::Tensor sample_counts(const at::Tensor& u, const OptionalTensor& state,
                         const OptionalTensor& start) {
  check_input(u);
  at::Tensor counts = at::arange(at::Scalar(u.sym_size(1)), u.options().dtype(at::kLong));
  if (const at::Tensor seen = or_undefined(start); seen.defined()) {
    LAGSSM_CHECK(at::isIntegralType(seen.scalar_type(), false),
                 "start must have an integer dtype, got ", seen.scalar_type());
    if (seen.dim() > 0) check_shape("start", seen, "(batch,)", {u.sym_size(0)});
    check_device("start", seen, u);
    check_step_values("start", seen.reshape({-1, 1, 1}), {});
    counts = counts + seen.reshape({-1, 1});
  } else {
    LAGSSM_CHECK(!or_undefined(state).defined(),
                 "with a state, start must say how many samples it has seen, got none");
  }
  return counts.expand_symint({u.sym_size(0), u.sym_size(1)});
}

at::Tensor scaled_decays(const at::Tensor& counts) {
  constexpr double kForgetsAll = 800;  // exp(-800) is 0: the first sample replaces the state
  return to_precise(counts).reciprocal().log1p().clamp_max(kForgetsAll).unsqueeze(2);
}

TORCH_LIBRARY_FRAGMENT(lagssm, library) {
  using Key = c10::DispatchKey;
  for (const Key key : {Key::CompositeImplicitAutograd, Key::FuncTorchDynamicLayerFrontMode}) {
    library.impl("_exponentiate", torch::dispatch(key, &exponentiate));
    library.impl("_exponentiate_portable",
                 torch::dispatch(key, &exponentiate_by<flow_by_squaring>));
    library.impl("_checked_steps", torch::dispatch(key, &checked_steps));
    library.impl("_decays", torch::dispatch(key, &decays_of));
    library.impl("_within_lengths", torch::dispatch(key, &within_lengths));
    library.impl("_sample_counts", torch::dispatch(key, &sample_counts));
    library.impl("_scaled_decays", torch::dispatch(key, &scaled_decays));
  }
}

}  // namespace lagssm::ops
