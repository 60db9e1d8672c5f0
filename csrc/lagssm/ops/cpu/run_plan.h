// Runs a problem on the algorithms that the plan picks, with the tables that each needs.
#pragma once

#include "lagssm/cpu/timescales/initial_state.h"
#include "lagssm/ops/cpu/supplies.h"

namespace lagssm::ops {

/// What a call asks for. `results` are the call's, or their gradients.
template <typename T>
cpu::Needs needs_of(const Call& call, const Results& results, Supplies<T>& supplies) {
  return {.steps_vary = call.dynamics == Dynamics::decays,
          .all_states = results.states.defined(),
          .outputs = call.C.defined(),
          .last_state = results.state.defined(),
          .at_rest = !call.state.defined(),
          .only_taps = call.dynamics == Dynamics::kernel,
          .triangular = supplies.seems_triangular(),
          .channels_inner = call.u.stride(2) == 1,
          .matrices_change =
              call.dynamics == Dynamics::timescales || (call.A.defined() && call.A.requires_grad()),
          .has_timescale_taps = supplies.timescale_taps() != nullptr,
          .lanes = cpu::primitives<T>().by_lane.lanes,
          .value_bytes = sizeof(T),
          .taps = [&supplies]() -> const cpu::TapProfile& { return supplies.taps(); },
          .has_narrow_band = [&supplies](double most) { return supplies.has_narrow_band(most); }};
}

template <typename T>
void run_plan(const cpu::Plan& plan, Problem problem, Supplies<T>& supplies,
              const cpu::Forward<T>& args);

template <typename T>
void run_plan(const cpu::Plan& plan, Problem problem, Supplies<T>& supplies,
              const cpu::Backward<T>& args);

template <typename T>
cpu::SegmentKernels<T> segment_kernels(cpu::Plan plan, Supplies<T>& supplies) {
  plan.algorithm = plan.inner;
  const auto run = [plan, &supplies](const Problem& segments, const auto& args) {
    run_plan(plan, segments, supplies, args);
  };
  return {plan.segment, supplies.step_matrices(), run, run};
}

template <typename T>
void run_partitioned(const cpu::Plan& plan, const Problem& problem, Supplies<T>& supplies,
                     const cpu::Forward<T>& args) {
  if (plan.has_few_sequences) return cpu::convolve_few_sequences(problem, args);
  if (args.y.data || args.weights.data)
    cpu::partitioned_forward(problem, supplies.taps_to_run(problem, plan), args);
  if (args.final && supplies.timescale_taps()) {
    supplies.timescale_taps()->encode(problem, args.u, args.final);
  } else if (args.final) {
    cpu::write_last_states(problem, supplies.last_state_tables(problem), args);
  }
  if (args.initial)
    cpu::add_initial_states(problem, supplies.chunked_tables(problem, plan, args), supplies.taps(),
                            args);
}

template <typename T>
void run_plan(const cpu::Plan& plan, Problem problem, Supplies<T>& supplies,
              const cpu::Forward<T>& args) {
  problem.own = plan.channels;
  switch (plan.algorithm) {
    case cpu::Algorithm::recurrent:
      return cpu::recurrent_forward(problem, supplies.step_matrices(), args);
    case cpu::Algorithm::partitioned:
      return run_partitioned(plan, problem, supplies, args);
    case cpu::Algorithm::chunked:
      return cpu::chunked_forward(problem, supplies.chunked_tables(problem, plan, args), args);
    case cpu::Algorithm::segmented:
      return cpu::segmented_forward(problem, segment_kernels(plan, supplies), args);
    case cpu::Algorithm::direct:
      return cpu::direct_forward(problem, supplies.tables(problem, plan.chunk), args);
    case cpu::Algorithm::all_states:
      return cpu::all_states_forward(problem, supplies.tables(problem, plan.chunk), args);
    case cpu::Algorithm::varying_steps:
      return cpu::varying_steps_forward(problem, supplies.legs_steps(), args);
  }
}

/// Backward as the forward kernel on the reversed gradient: see Forward::weights.
template <typename T>
void run_reversed(const cpu::Plan& plan, Problem problem, Supplies<T>& supplies,
                  const cpu::Backward<T>& args) {
  if (args.initial && args.grad_C) {  // what the initial state gives to y is no convolution
    const cpu::Forward<T> of_state{.u = {},
                                   .C = args.C,
                                   .initial = args.initial,
                                   .weights = args.grad_y,
                                   .grad_C = args.grad_C};
    cpu::add_initial_states(problem, {supplies.tables(problem, plan.chunk)}, supplies.taps(),
                            of_state);
  }
  if (args.initial && args.grad_log_dt) {
    cpu::FadingState<T>{problem, supplies.tables(problem, plan.chunk), supplies.taps(), args}
        .add_log_dt_gradient(supplies.timescales(), supplies.step_matrices());
  }
  problem.reversed = true;
  const bool learns = args.grad_C || args.grad_D || args.grad_log_dt;
  run_plan(plan, problem, supplies,
           cpu::Forward<T>{.u = args.grad_y,
                           .C = args.C,
                           .D = args.D,
                           .y = args.grad_u,
                           .weights = learns ? args.u : Signal<const T>{},
                           .grad_C = args.grad_C,
                           .grad_D = args.grad_D,
                           .grad_log_dt = args.grad_log_dt});
}

/// The gradient of log_dt, by way of those of a step's A and B.
template <typename T>
void run_through_matrices(const cpu::Plan& plan, const Problem& problem, Supplies<T>& supplies,
                          cpu::Backward<T> args) {
  const auto grad_A = cpu::Buffer<T>::zeros(problem.groups * problem.size * problem.size);
  const auto grad_B = cpu::Buffer<T>::zeros(problem.groups * problem.size);
  args.grad_A = grad_A.data();
  args.grad_B = grad_B.data();
  args.changes_commute = supplies.timescales().order < 2;  // foh's extra column does not
  double* const grad_log_dt = std::exchange(args.grad_log_dt, nullptr);
  run_plan(plan, problem, supplies, args);
  cpu::add_log_dt_gradient(supplies.timescales(), supplies.step_matrices(), args.grad_A,
                           args.grad_B, grad_log_dt);
}

template <typename T>
void run_plan(const cpu::Plan& plan, Problem problem, Supplies<T>& supplies,
              const cpu::Backward<T>& args) {
  problem.own = plan.channels;
  if (plan.pass == cpu::Pass::reversed) return run_reversed(plan, problem, supplies, args);
  if (args.grad_log_dt) return run_through_matrices(plan, problem, supplies, args);
  switch (plan.algorithm) {
    case cpu::Algorithm::recurrent:
      return cpu::recurrent_backward(problem, supplies.step_matrices(), args);
    case cpu::Algorithm::chunked:
      return cpu::chunked_backward(problem, supplies.tables(problem, plan.chunk), args);
    case cpu::Algorithm::segmented:
      return cpu::segmented_backward(problem, segment_kernels(plan, supplies), args);
    case cpu::Algorithm::all_states:
      return cpu::all_states_backward(problem, supplies.tables(problem, plan.chunk), args);
    case cpu::Algorithm::varying_steps:
      return cpu::varying_steps_backward(problem, supplies.legs_steps(), args);
    case cpu::Algorithm::partitioned:
    case cpu::Algorithm::direct:
      TORCH_INTERNAL_ASSERT(false, "lagssm: the plan has an algorithm with no backward kernel");
  }
}

}  // namespace lagssm::ops
