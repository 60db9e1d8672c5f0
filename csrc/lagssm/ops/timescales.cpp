#include "lagssm/ops/timescales.h"

#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>
#include <torch/library.h>

#include "lagssm/memory/hold.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/flow.h"
#include "lagssm/ops/reference.h"

namespace lagssm::ops {
namespace {

// Rows whose samples all make the same choices.
Results run_rows(const Operands& x, const at::Tensor& choices, Request request) {
  const auto choice = choices.accessor<int64_t, 1>();
  std::vector<int64_t> sizes;
  for (int64_t k = 0; k < choices.size(0); ++k) {
    if (k == 0 || choice[k] != choice[k - 1]) sizes.push_back(0);
    ++sizes.back();
  }
  Operands stretch = x;
  std::vector<at::Tensor> pieces;
  int64_t start = 0;
  for (const at::Tensor& u : x.u.split_with_sizes(sizes, 1)) {
    stretch.u = u;
    stretch.A = x.A[choice[start]];
    stretch.B = x.B[choice[start]];
    if (x.lengths.defined()) stretch.lengths = (x.lengths - start).clamp(0, u.size(1));
    const Results results = dispatch(stretch, request);
    stretch.state = request == Request::all_states ? results.states.select(1, -1) : results.state;
    pieces.push_back(request == Request::all_states ? results.states : results.y);
    start += u.size(1);
  }
  if (request == Request::all_states) return {.states = at::cat(pieces, 1)};
  return {request == Request::outputs ? at::cat(pieces, 1) : at::Tensor(), stretch.state};
}

std::vector<at::Tensor> stretches_operator(const at::Tensor& u, const at::Tensor& A,
                                           const at::Tensor& B, const OptionalTensor& C,
                                           const OptionalTensor& D, const OptionalTensor& state,
                                           const OptionalTensor& lengths, const at::Tensor& choice,
                                           bool all_states) {
  const Operands x{{u, A, B, or_undefined(C), or_undefined(D), or_undefined(state)},
                   or_undefined(lengths)};
  if (all_states) return {run_in_stretches(x, choice, Request::all_states).states};
  const Results results = run_in_stretches(x, choice, C ? Request::outputs : Request::last_state);
  return C ? std::vector{results.y, results.state} : std::vector{results.state};
}

}  // namespace

// As in the memory core, a leading ramp and constant make the exponential yield B too.
TensorPair exponentiate(const at::Tensor& generator, const at::Tensor& impulse,
                        const at::Tensor& dt, std::string_view hold) {
  const Hold kind = parse_hold(hold);
  const int64_t size = impulse.size(0);
  const at::Tensor inputs = at::constant_pad_nd(impulse.unsqueeze(1), {1, 0});
  const at::Tensor ramp =
      at::constant_pad_nd(at::ones({1, 1}, impulse.options()), {0, size + 1, 1, 0});
  const at::Tensor M = at::cat({ramp, at::cat({inputs, generator}, 1)});
  const at::Tensor rows = flow(M, dt).slice(1, 2);

  const at::Tensor A = rows.slice(2, 2);
  if (kind == Hold::dirac) return {A.contiguous(), impulse.expand({dt.size(0), size}).contiguous()};
  const at::Tensor level = rows.select(2, 1);
  if (kind == Hold::zoh) return {A.contiguous(), level.contiguous()};
  const at::Tensor newest = rows.select(2, 0) / dt.unsqueeze(1);
  return {at::constant_pad_nd(at::cat({A, (level - newest).unsqueeze(2)}, 2), {0, 0, 0, 1}),
          at::constant_pad_nd(newest, {0, 1}, 1)};
}

at::Tensor checked_steps(const at::Tensor& steps, const at::Tensor& u,
                         const OptionalTensor& lengths) {
  check_input(u);
  check_lengths(or_undefined(lengths), u);
  check_shape("steps", steps, "(batch, length)", {u.sym_size(0), u.sym_size(1)});
  check_device("steps", steps, u);
  TORCH_CHECK(!steps.is_complex(), "lagssm: steps must have a real dtype, got ",
              steps.scalar_type());
  check_step_values("steps", steps.unsqueeze(2), or_undefined(lengths));
  const at::Tensor precise = steps.to(at::kDouble, false, /*copy=*/true);
  return lengths ? at::where(within_lengths(u, *lengths), precise, 0) : precise;
}

Results run_in_stretches(const Operands& x, const at::Tensor& choice, Request request) {
  Operands first = x;
  first.A = x.A[0];
  first.B = x.B[0];
  check_operands(first);
  check_shape("choice", choice, "(batch, length)", {x.u.size(0), x.u.size(1)});
  if (x.u.numel() == 0) return dispatch(first, request);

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

TensorPair stack_systems(const at::Tensor& values, at::Device device,
                         const std::function<TensorPair(double)>& system_of) {
  const at::Tensor listed = values.numel() > 0 ? values.cpu() : at::zeros({1});
  std::vector<at::Tensor> A(listed.size(0));
  std::vector<at::Tensor> B(A.size());
  for (int64_t i = 0; i < listed.size(0); ++i)
    std::tie(A[i], B[i]) = system_of(listed[i].item<double>());
  return {at::stack(A).to(device), at::stack(B).to(device)};
}

at::Tensor sample_counts(const at::Tensor& u, const OptionalTensor& state,
                         const OptionalTensor& start) {
  check_input(u);
  at::Tensor counts = at::arange(at::Scalar(u.sym_size(1)), u.options().dtype(at::kLong));
  if (const at::Tensor seen = or_undefined(start); seen.defined()) {
    TORCH_CHECK(at::isIntegralType(seen.scalar_type(), false),
                "lagssm: start must have an integer dtype, got ", seen.scalar_type());
    if (seen.dim() > 0) check_shape("start", seen, "(batch,)", {u.sym_size(0)});
    check_device("start", seen, u);
    check_step_values("start", seen.reshape({-1, 1, 1}), {});
    counts = counts + seen.reshape({-1, 1});
  } else {
    TORCH_CHECK(!or_undefined(state).defined(),
                "lagssm: with a state, start must say how many samples it has seen, got none");
  }
  return counts.expand_symint({u.sym_size(0), u.sym_size(1)});
}

at::Tensor scaled_decays(const at::Tensor& counts) {
  constexpr double kForgetsAll = 800;  // exp(-800) is 0: the first sample replaces the state
  return counts.to(at::kDouble).reciprocal().log1p().clamp_max(kForgetsAll).unsqueeze(2);
}

// For the Python modules.
TORCH_LIBRARY_FRAGMENT(lagssm, library) {
  const auto define = [&](const std::string& name, const char* signature, auto* function) {
    library.def((name + signature).c_str(), function);
    library.impl(name.c_str(),
                 torch::dispatch(c10::DispatchKey::FuncTorchDynamicLayerFrontMode, function));
  };
  define("_exponentiate",
         "(Tensor generator, Tensor impulse, Tensor dt, str hold) -> (Tensor, Tensor)",
         &exponentiate);
  define("_checked_steps", "(Tensor steps, Tensor u, Tensor? lengths) -> Tensor", &checked_steps);
  define("_within_lengths", "(Tensor u, Tensor lengths) -> Tensor", &within_lengths);
  define("_sample_counts", "(Tensor u, Tensor? state, Tensor? start) -> Tensor", &sample_counts);
  define("_scaled_decays", "(Tensor counts) -> Tensor", &scaled_decays);
  define("_stretches",
         "(Tensor u, Tensor A, Tensor B, Tensor? C, Tensor? D, Tensor? state, Tensor? lengths, "
         "Tensor choice, bool all_states) -> Tensor[]",
         &stretches_operator);
}

}  // namespace lagssm::ops
