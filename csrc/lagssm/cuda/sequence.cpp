#include "lagssm/cuda/sequence.h"

#include "lagssm/cuda/workspace.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/support/indices.h"

namespace lagssm::cuda {
namespace {

using ops::Call;
using ops::data_of;
using ops::Floats;
using ops::Results;

// Bad lengths fail an assertion on the device, later. Until then they must not index anything.
Call with_safe_lengths(Call call) {
  if (call.lengths.defined())
    call.lengths = call.lengths.to(at::kLong).clamp(0, call.u.size(1)).contiguous();
  return call;
}

template <typename T>
void single_step(Stream stream, const Call& call, const Results& results) {
  const auto as_state = [&](const at::Tensor& tensor) {
    return ops::as_contiguous(tensor, call.state_type());
  };
  const Floats in{as_state(call.u),
                  ops::as_contiguous(call.A, at::kDouble),
                  ops::as_contiguous(call.B, at::kDouble),
                  as_state(call.C),
                  as_state(call.D),
                  as_state(call.state)};
  write_as(results.y, call.state_type(), [&](const at::Tensor& y) {
    launch(stream,
           Step<T>{ops::problem_of(call), data_of<const double>(in.A), data_of<const double>(in.B),
                   data_of<const T>(in.u), data_of<const T>(in.C), data_of<const T>(in.D),
                   data_of<const T>(in.state), data_of<T>(y), data_of<T>(results.state)});
  });
}

template <typename T>
at::Tensor chunk_starts(const Workspace<T>& work, const Samples& inputs, const at::Tensor& initial,
                        const at::Tensor& end) {
  at::Tensor starts = work.push(inputs, work.responses());
  work.carry(starts, false, initial, end);
  return starts;
}

template <typename T>
void chunked_forward(const Workspace<T>& work, const Call& call, const Results& results) {
  const Samples u = samples_of(call.u, Order::forward);
  const bool ends_with_a_chunk = !call.lengths.defined() && call.u.size(1) % kChunk == 0;
  const bool has_states = work.chunking.chunks > 1 || call.state.defined() ||
                          results.state.defined() || results.states.defined();
  const at::Tensor starts =
      has_states
          ? chunk_starts(work, u, call.state, ends_with_a_chunk ? results.state : at::Tensor())
          : at::Tensor();
  if (results.states.defined())
    launch(work.stream, AllStates<T>{work.chunking, work.tables.view(), u, data_of<const T>(starts),
                                     data_of<T>(results.states)});
  if (results.state.defined() && !ends_with_a_chunk) {
    const at::Tensor pushes = work.push(samples_of(call.u, Order::tail), work.responses());
    launch(work.stream, FinishRows<T>{.chunking = work.chunking,
                                      .tables = work.tables.view(),
                                      .is_reversed = false,
                                      .starts = data_of<T>(starts),
                                      .pushes = data_of<const T>(pushes),
                                      .finals = vectors_of<T>(results.state)});
  }
  if (!results.y.defined()) return;
  const Readout readout = work.readout(call.C, call.D);
  work.output(starts, work.rows_of(readout), u, readout.taps,
              samples_of(results.y, Order::forward));
}

// With no state at either end the layer is a convolution, whose transpose is itself in reversed
// time. So this needs no forward states.
template <typename T>
void reversed_backward(const Workspace<T>& work, const Call& call, const at::Tensor& grad_y,
                       const Floats& results) {
  const Samples inputs = samples_of(grad_y, Order::from_end);
  const bool has_states = work.chunking.chunks > 1 && (results.u.defined() || results.C.defined());
  const at::Tensor starts = has_states ? chunk_starts(work, inputs, {}, {}) : at::Tensor();
  if (results.C.defined() || results.D.defined())
    work.learn_readout(inputs, results.C.defined() ? starts : at::Tensor(),
                       samples_of(call.u, Order::from_end), results);
  if (!results.u.defined()) return;
  const Readout readout = work.readout(call.C, call.D);
  work.output(starts, work.rows_of(readout), inputs, readout.taps,
              samples_of(results.u, Order::from_end));
}

template <typename T>
void states_backward(const Workspace<T>& work, const Call& call, const at::Tensor& states,
                     const at::Tensor& grad_states, const Floats& results) {
  const Problem& problem = work.chunking.problem;
  const at::Tensor gradients = ops::as_contiguous(grad_states, work.kType);
  const at::Tensor ends = work.new_states(work.chunking.items());
  const at::Tensor totals = at::empty(gradients.sizes(), gradients.options());
  AllGradients<T> args{work.chunking, work.tables.view(), data_of<const T>(gradients),
                       data_of<T>(ends)};
  launch(work.stream, args);
  work.carry(ends, true, {}, {});
  write_as(results.state, work.kType, [&](const at::Tensor& grad_initial) {
    args.totals = data_of<T>(totals);
    args.grad_initial = vectors_of<T>(grad_initial);
    launch(work.stream, args);
  });

  if (results.u.defined()) {
    const at::Tensor group =
        ops::group_of_channels(problem.channels, problem.groups, call.u.device());
    results.u.copy_(totals.mul(call.B.to(work.kType).index_select(0, group)).sum(3));
  }
  // The totals are zero past a row's end, which these sums take to cancel even a NaN.
  const auto summed_with = [&](const at::Tensor& values) {
    return sum_outer(work.stream, problem.groups, totals.flatten(0, 1),
                     values.to(work.kType).flatten(0, 1));
  };
  if (results.B.defined()) results.B.copy_(summed_with(call.u.unsqueeze(3)).squeeze(2));
  if (!results.A.defined()) return;
  const at::Tensor before = states.roll(1, 1);
  ops::copy_or_zero(before.select(1, 0), call.state);
  results.A.copy_(summed_with(before));
}

template <typename T>
void forward_as(Stream stream, const Call& call, const Results& results) {
  if (call.decays.defined() && ops::has_few_states(call))
    return adaptive_forward(stream, call, results);
  if (call.decays.defined()) return varying_forward<T>(stream, call, results);
  const bool is_plain = call.dynamics == ops::Dynamics::matrices && !call.is_in_pieces();
  if (is_plain && call.u.size(1) == 1 && results.state.defined())
    return single_step<T>(stream, call, results);
  if (ops::has_few_states(call)) return few_forward(stream, call, results);
  chunked_forward(Workspace<T>(stream, call), call, results);
}

template <typename T>
void backward_as(Stream stream, const Call& call, const at::Tensor& states, const Results& grads,
                 const Floats& results) {
  if (call.decays.defined() && ops::has_few_states(call))
    return adaptive_backward(stream, call, grads, results);
  if (call.decays.defined()) return varying_backward<T>(stream, call, grads, results);
  if (ops::has_few_states(call)) return few_backward(stream, call, grads, results);
  const Workspace<T> work(stream, call);
  if (grads.states.defined()) return states_backward(work, call, states, grads.states, results);
  if (call.state.defined() || grads.state.defined() || results.A.defined() || results.B.defined())
    return transposed_backward(work, call, grads, results);
  reversed_backward(work, call, grads.y, results);
}

}  // namespace

Results forward(Stream stream, const Call& given) {
  ops::check_call(given);
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  const Results results = ops::empty_results(given);
  const Call call = with_safe_lengths(given);
  if (call.u.numel() == 0) {
    ops::copy_or_zero(results.state, call.state);
  } else {
    (call.state_type() == at::kDouble ? forward_as<double> : forward_as<float>)(stream, call,
                                                                                results);
  }
  return results;
}

void backward(Stream stream, const Call& given, const at::Tensor& states, const Results& grads,
              const Floats& results) {
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  const Call call = with_safe_lengths(given);
  if (call.u.numel() == 0) {
    for (const auto member : ops::kFloats) ops::copy_or_zero(results.*member, {});
    ops::copy_or_zero(results.state, grads.state);
  } else {
    const Results own{ops::as_type(grads.y, call.u.scalar_type()), grads.state, grads.states};
    (call.state_type() == at::kDouble ? backward_as<double>
                                      : backward_as<float>)(stream, call, states, own, results);
  }
}

}  // namespace lagssm::cuda
