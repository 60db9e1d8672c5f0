// What an initial state x gives to the gradient of log dt, under dirac or zoh. Its share of y[t] is
// C A^(t + 1) x, whose derivative is (t + 1) dt C G A^(t + 1) x. So the sum over time is the
// gradient of C for a gradient of y that is weighted by t + 1.
#pragma once

#include <numeric>

#include "lagssm/cpu/algorithms.h"
#include "lagssm/cpu/timescales/timescales.h"

namespace lagssm::cpu {

template <typename T>
void add_log_dt_gradient_of_state(const Problem& problem, const Timescales& timescales,
                                  const TableSet<T>& tables, const TapProfile& taps,
                                  const Backward<T>& args) {
  const int64_t size = problem.size;
  const auto sums = Buffer<T>::zeros(problem.channels * size);
  const Forward<T> of_state{.u = {}, .C = args.C, .initial = args.initial, .weights = args.grad_y,
                            .ramps_weights = true, .grad_C = sums.data()};
  add_initial_states(problem, {tables}, taps, of_state);

  const Buffer<double> own(2 * size);
  for (int64_t h = problem.own.begin; h < problem.own_end(); ++h) {
    std::copy_n(sums + h * size, size, own.data());
    primitives<double>().multiply_transposed({1, size, size, {own.data(), 0}, {timescales.G, size}, {own + size, 0}});
    const int64_t group = problem.group_of(h);
    args.grad_log_dt[group] += timescales.dt[group] * std::inner_product(own + size, own + 2 * size, args.C + h * size, 0.0);
  }
}

}  // namespace lagssm::cpu
