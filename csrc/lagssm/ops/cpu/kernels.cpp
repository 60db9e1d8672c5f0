// The CPU dispatch key: prepares tensors, asks cpu/plan for an algorithm, and calls it.
#include <ATen/ops/empty_like.h>
#include <ATen/ops/tensor.h>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "lagssm/cpu/algorithms.h"
#include "lagssm/cpu/support/pieces.h"
#include "lagssm/memory/quadrature.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/cpu/learned.h"
#include "lagssm/ops/cpu/supplies.h"
#include "lagssm/ops/keys.h"

namespace lagssm::ops {
namespace {

// Faulting in a large fresh output 4 KB at a time costs as much as computing it.
void ask_for_huge_pages([[maybe_unused]] const at::Tensor& tensor) {
#ifdef __linux__
  constexpr size_t kHugePage = size_t{2} << 20;
  if (!tensor.defined() || tensor.nbytes() < 2 * kHugePage) return;
  void* start = tensor.mutable_data_ptr();
  size_t bytes = tensor.nbytes();
  std::align(kHugePage, kHugePage, start, bytes);
  madvise(start, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);  // only advice: failure is harmless
#endif
}

// Contiguous tensors in the dtype of the state, except that A, B and decays need float64.
Call prepared(Call call) {
  const at::ScalarType type = call.state_type();
  const auto pack = [](at::Tensor& tensor, at::ScalarType wanted) {
    if (tensor.defined() && (tensor.scalar_type() != wanted || !tensor.is_contiguous()))
      tensor = as_contiguous(tensor, wanted);
  };
  call.u = as_type(call.u, type);
  for (at::Tensor* const each : {&call.C, &call.D, &call.state}) pack(*each, type);
  pack(call.decays, at::kDouble);
  pack(call.lengths, at::kLong);
  pack(call.resets, at::kBool);
  return call;
}

// Where a kernel writes a result: the result itself, or a stand-in of the kernel's dtype.
at::Tensor writable(const at::Tensor& result, at::ScalarType type) {
  if (!result.defined()) return {};
  const at::Tensor target = result.scalar_type() == type ? result : at::empty_like(result, type);
  ask_for_huge_pages(target);
  return target;
}

void copy_back(const at::Tensor& result, const at::Tensor& written) {
  if (result.defined() && !result.is_same(written)) result.copy_(written);
}

// Kernels leave the padding unwritten.
void zero_padding(const Problem& problem, const at::Tensor& sequences) {
  for (int64_t row = 0; problem.lengths && sequences.defined() && row < problem.batch; ++row) {
    if (problem.lengths[row] < problem.length)
      sequences[row].slice(0, problem.lengths[row]).zero_();
  }
}

// Nor do they pass a state through a row of length 0.
void pass_through_empty_rows(const Problem& problem, const at::Tensor& to, const at::Tensor& from) {
  for (int64_t row = 0; problem.lengths && to.defined() && row < problem.batch; ++row) {
    if (problem.lengths[row] == 0) copy_or_zero(to[row], from.defined() ? from[row] : from);
  }
}

cpu::LegsSteps legs_steps(const Call& call, const Problem& problem) {
  const Rule& rule = gauss_legendre(problem.size);
  return {data_of<const double>(call.decays), rule.nodes.data(), rule.weights.data()};
}

// It looks at one corner, for the cost model alone. The tables check every entry.
bool seems_triangular(const at::Tensor& A) {
  const auto* const bytes = static_cast<const char*>(A.const_data_ptr());
  const char* const corner = bytes + (A.size(2) - 1) * A.stride(2) * A.element_size();
  return std::all_of(corner, corner + A.element_size(), [](char c) { return c == 0; });
}

// `results` are the call's, or their gradients.
template <typename T>
cpu::Needs needs_of(const Call& call, const Results& results, Supplies<T>& supplies) {
  return {.steps_vary = call.dynamics == Dynamics::decays,
          .all_states = results.states.defined(),
          .outputs = call.C.defined(),
          .last_state = results.state.defined(),
          .at_rest = !call.state.defined(),
          .only_taps = call.dynamics == Dynamics::kernel || call.dynamics == Dynamics::timescales,
          .triangular = call.A.defined() && seems_triangular(call.A),
          .channels_inner = call.u.stride(2) == 1,
          .lanes = cpu::primitives<T>().by_lane.lanes,
          .value_bytes = sizeof(T),
          .taps = [&supplies]() -> const cpu::TapProfile& { return supplies.taps(); }};
}

template <typename T>
void run_plan(const cpu::Plan& plan, const Call& call, Problem problem, Supplies<T>& supplies,
              const cpu::Forward<T>& args) {
  problem.own = plan.channels;
  const auto tables = [&] { return supplies.tables(problem, plan.chunk); };
  switch (plan.algorithm) {
    case cpu::Algorithm::partitioned:
      return cpu::partitioned_forward(problem, supplies.taps_to_run(problem, plan), args);
    case cpu::Algorithm::chunked: {
      const cpu::TableSet<T> own = tables();
      if (!args.y.data || args.weights.data) return cpu::chunked_forward(problem, own, args);
      return cpu::chunked_forward(problem, own, args, supplies.readouts(problem, plan, own));
    }
    case cpu::Algorithm::segmented:
      return cpu::segmented_forward(problem, tables(), args, plan.segments, plan.shortest_segment);
    case cpu::Algorithm::direct:
      return cpu::direct_forward(problem, tables(), args);
    case cpu::Algorithm::stepped:
      return cpu::stepped_forward(problem,
                                  data_of<const double>(as_contiguous(call.A, at::kDouble)),
                                  data_of<const double>(as_contiguous(call.B, at::kDouble)), args);
    case cpu::Algorithm::all_states:
      return cpu::all_states_forward(problem, tables(), args);
    case cpu::Algorithm::varying_steps:
      return cpu::varying_steps_forward(problem, legs_steps(call, problem), args);
  }
}

// The batches of a call's pieces. `ends` are its results, or their gradients.
std::vector<cpu::PieceBatch> pieces_of(const Call& call, const Problem& whole,
                                       const Results& ends) {
  return cpu::cut_into_pieces(whole, {.resets = data_of<const bool>(call.resets),
                                      .backwards = call.direction == Direction::backward,
                                      .has_initial = call.state.defined(),
                                      .has_final = ends.state.defined(),
                                      .only_final = !ends.y.defined() && !ends.states.defined()});
}

// A copy of the states of the pieces' rows, if the pieces use them. `put_back` is the reverse.
at::Tensor rows_of(const at::Tensor& states, const cpu::PieceBatch& pieces, bool is_used) {
  if (!is_used || !states.defined()) return {};
  return states.index_select(0, at::tensor(pieces.rows(), at::kLong));
}

void put_back(const at::Tensor& states, const cpu::PieceBatch& pieces, const at::Tensor& rows) {
  if (rows.defined()) states.index_copy_(0, at::tensor(pieces.rows(), at::kLong), rows);
}

// `pieces` is null where the problem is the whole call.
template <typename T>
Signal<T> signal_in(cpu::PieceBatch* pieces, const at::Tensor& tensor) {
  return pieces != nullptr ? pieces->view(signal_of<T>(tensor)) : signal_of<T>(tensor);
}

template <typename T>
void forward_as(const Call& call, const Problem& problem, const Results& out,
                cpu::PieceBatch* pieces) {
  Supplies<T> supplies(call, problem);
  const cpu::Forward<T> args{.u = signal_in<const T>(pieces, call.u),
                             .C = data_of<const T>(call.C),
                             .D = data_of<const T>(call.D),
                             .initial = data_of<const T>(call.state),
                             .y = signal_in<T>(pieces, out.y),
                             .final = data_of<T>(out.state),
                             .states = data_of<T>(out.states)};
  for (const cpu::Plan& plan : cpu::plan(problem, needs_of(call, out, supplies)))
    run_plan(plan, call, problem, supplies, args);
}

Results cpu_forward(const Call& given) {
  check_call(given);
  const Results results = empty_results(given);
  if (given.u.numel() == 0) {
    copy_or_zero(results.state, given.state);
    return results;
  }
  const Call call =
      prepared(given.dynamics == Dynamics::timescales ? for_kernels(given, false) : given);
  const Problem problem = problem_of(call);
  const at::ScalarType type = call.state_type();
  const Results out{writable(results.y, type), results.state, writable(results.states, type)};
  const auto forward = type == at::kDouble ? forward_as<double> : forward_as<float>;
  if (!call.is_in_pieces()) {
    forward(call, problem, out, nullptr);
  } else {
    for (cpu::PieceBatch& pieces : pieces_of(call, problem, out)) {
      Call own = call;
      own.state = rows_of(call.state, pieces, pieces.takes_state());
      const at::Tensor last = rows_of(out.state, pieces, pieces.gives_state());
      forward(own, pieces.problem(), {out.y, last, out.states}, &pieces);
      put_back(out.state, pieces, last);
    }
  }
  zero_padding(problem, out.y);
  zero_padding(problem, out.states);
  pass_through_empty_rows(problem, out.state, call.state);
  copy_back(results.y, out.y);
  return results;
}

template <typename T>
void run_plan_backward(const cpu::Plan& plan, const Call& call, Problem problem,
                       Supplies<T>& supplies, const cpu::Backward<T>& args) {
  problem.own = plan.channels;
  if (plan.pass == cpu::Pass::reversed) {
    if (args.initial && args.grad_C) {  // what the initial state gives to y is no convolution
      cpu::chunked_forward<T>(problem, supplies.tables(problem, plan.chunk),
                              {.u = {},
                               .C = args.C,
                               .initial = args.initial,
                               .weights = args.grad_y,
                               .grad_C = args.grad_C});
    }
    problem.reversed = true;
    const bool learns = args.grad_C || args.grad_D || args.grad_decays;
    return run_plan<T>(plan, call, problem, supplies,
                       {.u = args.grad_y,
                        .C = args.C,
                        .D = args.D,
                        .y = args.grad_u,
                        .weights = learns ? args.u : Signal<const T>{},
                        .grad_C = args.grad_C,
                        .grad_D = args.grad_D,
                        .grad_decays = args.grad_decays});
  }
  const auto tables = [&] { return supplies.tables(problem, plan.chunk); };
  switch (plan.algorithm) {
    case cpu::Algorithm::chunked:
      return cpu::chunked_backward(problem, tables(), args);
    case cpu::Algorithm::all_states:
      return cpu::all_states_backward(problem, tables(), args);
    case cpu::Algorithm::varying_steps:
      return cpu::varying_steps_backward(problem, legs_steps(call, problem), args);
    case cpu::Algorithm::partitioned:
    case cpu::Algorithm::segmented:
    case cpu::Algorithm::direct:
    case cpu::Algorithm::stepped:
      TORCH_INTERNAL_ASSERT(false, "lagssm: the plan has an algorithm with no backward kernel");
  }
}

template <typename T>
void backward_as(const Call& call, const Problem& problem, const at::Tensor& states,
                 const Results& grads, const Floats& out, cpu::PieceBatch* pieces) {
  Supplies<T> supplies(call, problem);
  cpu::Needs needs = needs_of(call, grads, supplies);
  needs.backward = true;
  needs.needs_states = grads.state.defined() || out.state.defined() || out.A.defined() ||
                       out.B.defined() || (needs.steps_vary && out.decays.defined());
  const cpu::Backward<T> args{.u = signal_in<const T>(pieces, call.u),
                              .C = data_of<const T>(call.C),
                              .D = data_of<const T>(call.D),
                              .initial = data_of<const T>(call.state),
                              .grad_y = signal_in<const T>(pieces, grads.y),
                              .grad_final = data_of<const T>(grads.state),
                              .states = data_of<const T>(states),
                              .grad_states = data_of<const T>(grads.states),
                              .grad_u = signal_in<T>(pieces, out.u),
                              .grad_A = data_of<T>(out.A),
                              .grad_B = data_of<T>(out.B),
                              .grad_C = data_of<T>(out.C),
                              .grad_D = data_of<T>(out.D),
                              .grad_initial = data_of<T>(out.state),
                              .grad_decays = data_of<double>(out.decays)};
  for (const cpu::Plan& plan : cpu::plan(problem, needs))
    run_plan_backward(plan, call, problem, supplies, args);
}

void fill_gradients(const Call& given, const at::Tensor& states, const Results& incoming,
                    const Floats& results) {
  const Call call = prepared(given);
  const Problem problem = problem_of(call);
  const at::ScalarType type = call.state_type();
  const Results grads{as_type(incoming.y, type), as_contiguous(incoming.state, type),
                      as_contiguous(incoming.states, type)};
  Floats out;
  for (const auto member : kFloats) {
    out.*member = writable(results.*member, member == &Floats::decays ? at::kDouble : type);
    if (member != &Floats::u && member != &Floats::state) copy_or_zero(out.*member, {});
  }
  const at::Tensor all_states = as_contiguous(states, type);
  const auto backward = type == at::kDouble ? backward_as<double> : backward_as<float>;
  if (call.u.numel() == 0) {
    copy_or_zero(out.state, grads.state);
  } else if (!call.is_in_pieces()) {
    backward(call, problem, all_states, grads, out, nullptr);
  } else {
    copy_or_zero(out.state, {});
    if (!grads.y.defined() && !grads.states.defined()) copy_or_zero(out.u, {});
    for (cpu::PieceBatch& pieces : pieces_of(call, problem, grads)) {
      Call own = call;
      own.state = rows_of(call.state, pieces, pieces.takes_state());
      Floats own_out = out;
      own_out.state = rows_of(out.state, pieces, pieces.takes_state());
      const at::Tensor grad_last = rows_of(grads.state, pieces, pieces.gives_state());
      backward(own, pieces.problem(), all_states, {grads.y, grad_last, grads.states}, own_out,
               &pieces);
      put_back(out.state, pieces, own_out.state);
    }
  }
  zero_padding(problem, out.u);
  pass_through_empty_rows(problem, out.state, grads.state);
  for (const auto member : kFloats) copy_back(results.*member, out.*member);
}

void cpu_backward(const Call& call, const at::Tensor& states, const Results& grads,
                  const Floats& results) {
  if (call.dynamics != Dynamics::timescales) return fill_gradients(call, states, grads, results);
  const Call own = for_kernels(call, /*needs_matrices=*/grads.state.defined());
  if (own.dynamics == Dynamics::matrices)
    return backward_through_matrices(fill_gradients, call, own, states, grads, results);
  Floats closed = results;
  if (results.log_dt.defined()) closed.decays = at::empty_like(own.decays);
  closed.log_dt.reset();
  fill_gradients(own, states, grads, closed);
  if (results.log_dt.defined()) results.log_dt.copy_(closed.decays.mul_(own.decays));
}

}  // namespace

TORCH_LIBRARY_IMPL(lagssm, CPU, library) { register_kernels<cpu_forward, cpu_backward>(library); }

}  // namespace lagssm::ops
