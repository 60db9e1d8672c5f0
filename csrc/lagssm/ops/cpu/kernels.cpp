// The CPU dispatch key: prepares tensors, asks cpu/plan for an algorithm, and calls it.
#include <ATen/ops/empty_like.h>
#include <ATen/ops/tensor.h>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "lagssm/cpu/support/pieces.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/cpu/adaptive.h"
#include "lagssm/ops/cpu/run_plan.h"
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
  if (!call.is_adaptive()) pack(call.decays, at::kDouble);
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

// `ends` are the call's results, or their gradients.
bool needs_last_piece_alone(const Call& call, const Results& ends) {
  return call.resets.defined() && !ends.y.defined() && !ends.states.defined();
}

// The batches of a call's pieces.
std::vector<cpu::PieceBatch> pieces_of(const Call& call, const Problem& whole,
                                       const Results& ends) {
  return cpu::cut_into_pieces(whole, {.resets = data_of<const bool>(call.resets),
                                      .backwards = call.direction == Direction::backward,
                                      .has_initial = call.state.defined(),
                                      .has_final = ends.state.defined(),
                                      .only_final = needs_last_piece_alone(call, ends)});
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

// Returns false, with nothing done, if the call must first be cut into pieces.
template <typename T, typename Arguments>
bool plan_and_run(const Call& call, Problem problem, Supplies<T>& supplies, cpu::Needs needs,
                  Arguments args, bool is_whole_call) {
  needs.in_pieces = is_whole_call && call.is_in_pieces();
  const std::vector<cpu::Plan> plans = cpu::plan(problem, needs);
  std::unique_ptr<bool[]> moved_resets;
  if (needs.in_pieces) {
    if (!plans[0].takes_resets()) return false;
    problem.reversed = call.direction == Direction::backward;
    args.resets = {data_of<const bool>(call.resets), problem.length, 1};
    if (problem.reversed && call.resets.defined()) {
      moved_resets = cpu::resets_for_reversed(problem, args.resets.data);
      args.resets.data = moved_resets.get();
    }
  }
  for (const cpu::Plan& plan : plans) run_plan(plan, problem, supplies, args);
  return true;
}

template <typename T>
bool forward_as(const Call& call, const Problem& problem, const Results& out,
                cpu::PieceBatch* pieces) {
  if (call.is_adaptive()) {
    if (AdaptiveCall<T>(call).forward(out)) check_call(call);
    return true;
  }
  if (pieces == nullptr && needs_last_piece_alone(call, out)) return false;
  Supplies<T> supplies(call, problem);
  const cpu::Forward<T> args{.u = signal_in<const T>(pieces, call.u),
                             .C = data_of<const T>(call.C),
                             .D = data_of<const T>(call.D),
                             .initial = data_of<const T>(call.state),
                             .y = signal_in<T>(pieces, out.y),
                             .final = data_of<T>(out.state),
                             .states = data_of<T>(out.states)};
  return plan_and_run(call, problem, supplies, needs_of(call, out, supplies), args,
                      pieces == nullptr);
}

Results cpu_forward(const Call& given) {
  if (given.carrier.defined() || given.dynamics == Dynamics::tables ||
      (given.dynamics == Dynamics::decays && !has_kernels(given)))
    return without_kernels(given);
  check_call(given, /*reads_steps=*/!given.is_adaptive());
  const Results results = empty_results(given);
  if (given.u.numel() == 0) {
    copy_or_zero(results.state, given.state);
    return results;
  }
  const Call call = prepared(given);
  const Problem problem = problem_of(call);
  const at::ScalarType type = call.state_type();
  const Results out{writable(results.y, type), results.state, writable(results.states, type)};
  const auto forward = type == at::kDouble ? forward_as<double> : forward_as<float>;
  if (!forward(call, problem, out, nullptr)) {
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
bool backward_as(const Call& call, const Problem& problem, const at::Tensor& states,
                 const Results& grads, const Floats& out, cpu::PieceBatch* pieces) {
  if (call.is_adaptive()) {
    AdaptiveCall<T>(call).backward(grads, out);
    return true;
  }
  if (pieces == nullptr && needs_last_piece_alone(call, grads)) return false;
  Supplies<T> supplies(call, problem);
  cpu::Needs needs = needs_of(call, grads, supplies);
  needs.backward = true;
  needs.needs_states = grads.state.defined() || out.state.defined() || out.A.defined() ||
                       out.B.defined() || out.decays.defined();
  needs.learns_dt = out.log_dt.defined();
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
                              .grad_decays = data_of<double>(out.decays),
                              .grad_log_dt = data_of<double>(out.log_dt)};
  return plan_and_run(call, problem, supplies, needs, args, pieces == nullptr);
}

void cpu_backward(const Call& given, const at::Tensor& states, const Results& incoming,
                  const Floats& results) {
  const Call call = prepared(given);
  const Problem problem = problem_of(call);
  const at::ScalarType type = call.state_type();
  const Results grads{as_type(incoming.y, type), as_contiguous(incoming.state, type),
                      as_contiguous(incoming.states, type)};
  Floats out;
  for (const auto member : kFloats) {
    if (member == &Floats::decays && call.is_adaptive()) {  // which that kernel fills as it is
      out.decays = results.decays;
      continue;
    }
    const bool is_of_time = member == &Floats::decays || member == &Floats::log_dt;
    out.*member = writable(results.*member, is_of_time ? at::kDouble : type);
    if (member != &Floats::u && member != &Floats::state) copy_or_zero(out.*member, {});
  }
  const at::Tensor all_states = as_contiguous(states, type);
  const auto backward = type == at::kDouble ? backward_as<double> : backward_as<float>;
  if (call.u.numel() == 0) {
    copy_or_zero(out.state, grads.state);
  } else if (!backward(call, problem, all_states, grads, out, nullptr)) {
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

}  // namespace

TORCH_LIBRARY_IMPL(lagssm, CPU, library) { register_kernels<cpu_forward, cpu_backward>(library); }

}  // namespace lagssm::ops
