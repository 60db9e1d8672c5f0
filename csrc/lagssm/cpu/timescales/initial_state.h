// What an initial state x gives to the gradient of log dt. Its share of y[t] is C A^(t + 1) x,
// whose derivative is (t + 1) dt C G A^(t + 1) x. So the sum over time is the gradient of C for a
// gradient of y that is weighted by t + 1.
//
// Under foh, x ends with the previous sample p, whose column of A depends on dt in another way.
// That adds C A^t B p to the derivative.
#pragma once

#include <numeric>

#include "lagssm/cpu/algorithms.h"
#include "lagssm/cpu/timescales/timescales.h"

namespace lagssm::cpu {

template <typename T>
struct FadingState {
  const Problem& problem;
  const TableSet<T>& tables;
  const TapProfile& taps;
  const Backward<T>& args;

  /// For each channel, the sum over rows and time of (t + 1) grad_y[t] A^(t + 1) x.
  Buffer<T> ramped_sums() const {
    auto sums = Buffer<T>::zeros(problem.channels * problem.size);
    add_initial_states(problem, {tables}, taps,
                       Forward<T>{.u = {},
                                  .C = args.C,
                                  .initial = args.initial,
                                  .weights = args.grad_y,
                                  .ramps_weights = true,
                                  .grad_C = sums.data()});
    return sums;
  }

  /// The same of grad_y[t] A^t B p. After t = 0, that is the state B p, one sample later.
  Buffer<T> sums_of_previous_sample(const double* B) const {
    const int64_t size = problem.size;
    auto sums = Buffer<T>::zeros(problem.channels * size);
    const auto states = Buffer<T>::zeros(problem.batch * problem.channels * size);
    std::vector<int64_t> lengths(problem.batch);
    for (int64_t row = 0; row < problem.batch; ++row) {
      if (problem.length_of(row) == 0) continue;
      lengths[row] = problem.length_of(row) - 1;
      for (int64_t h = problem.own.begin; h < problem.own_end(); ++h) {
        const int64_t at = problem.state_offset(row, h);
        const double* const own = B + problem.group_of(h) * size;
        for (int64_t n = 0; n + 1 < size; ++n)
          states[at + n] = static_cast<T>(own[n]) * args.initial[at + size - 1];
        add_scaled(sums + h * size, *args.grad_y.at(row, 0, h), states + at, size);
      }
    }
    Problem later = problem;
    if (--later.length == 0) return sums;
    if (later.lengths != nullptr) later.lengths = lengths.data();
    Signal<const T> weights = args.grad_y;
    weights.data += weights.time_stride;
    add_initial_states(later, {tables}, taps,
                       Forward<T>{.u = {},
                                  .C = args.C,
                                  .initial = states.data(),
                                  .weights = weights,
                                  .grad_C = sums.data()});
    return sums;
  }

  void add_log_dt_gradient(const Timescales& timescales, const StepMatrices& matrices) const {
    const int64_t size = timescales.size;
    const Buffer<T> ramped = ramped_sums();
    const Buffer<T> previous =
        timescales.order == 2 ? sums_of_previous_sample(matrices.B) : Buffer<T>();
    const Buffer<double> own(2 * size);
    for (int64_t h = problem.own.begin; h < problem.own_end(); ++h) {
      const int64_t at = h * problem.size;
      const int64_t group = problem.group_of(h);
      const T* const C = args.C + at;
      std::copy_n(ramped + at, size, own.data());
      primitives<double>().multiply_transposed(
          {1, size, size, {own.data(), 0}, {timescales.G, size}, {own + size, 0}});
      double sum = timescales.dt[group] * std::inner_product(C, C + size, own + size, 0.0);
      if (timescales.order == 2) sum += std::inner_product(C, C + size, previous + at, 0.0);
      args.grad_log_dt[group] += sum;
    }
  }
};

}  // namespace lagssm::cpu
