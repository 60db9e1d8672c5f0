#include "lagssm/cpu/timescales/timescales.h"

#include <numbers>

#include "lagssm/cpu/support/square_matrices.h"

namespace lagssm::cpu {

// Leading states for a constant and, under foh, a ramp make one exponential yield B beside A.
void discretize(const Threads& threads, const Timescales& timescales, double* A, double* B) {
  const auto [G, b, size, order, groups, dt] = timescales;
  const int64_t side = size + order;
  const auto M = Buffer<double>::zeros(side * side);
  for (int64_t n = 0; n < size; ++n) {
    double* const row = M + ((order + n) * side + order);
    std::copy_n(G + n * size, size, row);
    if (order > 0) row[-1] = b[n];
  }
  if (order == 2) M[side] = 1;
  const Buffer<double> flows(groups * side * side);
  exponentials(threads, M.data(), side, groups, dt, flows.data());

  const int64_t states = timescales.state_size();
  for (int64_t g = 0; g < groups; ++g, A += states * states, B += states) {
    for (int64_t n = 0; n < size; ++n) {
      const double* const row = flows + ((g * side + order + n) * side + order);
      std::copy_n(row, size, A + n * states);
      B[n] = order == 0 ? b[n] : order == 1 ? row[-1] : row[-2] / dt[g];
      // The previous sample gets the share that the newest does not.
      if (order == 2) A[n * states + size] = row[-1] - B[n];
    }
    if (order != 2) continue;
    std::fill_n(A + size * states, states, 0.0);
    B[size] = 1;
  }
}

// Each group is a system of its own, whose generator is G + i omega.
void discretize_on_carriers(const Timescales& timescales, const double* carriers, double* A,
                            double* B) {
  const int64_t size = timescales.size;
  const int64_t side = 2 * size;
  const auto G = Buffer<double>::zeros(side * side);
  const auto b = Buffer<double>::zeros(side);
  std::copy_n(timescales.b, size, b.data());
  for (int64_t n = 0; n < side; ++n)
    std::copy_n(timescales.G + n % size * size, size, G + (n * side + n / size * size));
  for (int64_t g = 0; g < timescales.groups; ++g) {
    const double omega = 2 * std::numbers::pi * carriers[g] / timescales.dt[g];
    for (int64_t n = 0; n < size; ++n) {
      G[n * side + size + n] = -omega;
      G[(size + n) * side + n] = omega;
    }
    const Timescales own{G.data(), b.data(), side, timescales.order, 1, timescales.dt + g};
    const int64_t states = own.state_size();
    discretize({}, own, A + g * states * states, B + g * states);
  }
}

// dA/d(dt) = G A, and under zoh dB/d(dt) = A b. Under foh, the previous sample's column p and the
// newest's B add up to that B, and dB/d(dt) = p / dt.
template <typename T>
void add_log_dt_gradient(const Timescales& timescales, const StepMatrices& matrices,
                         const T* grad_A, const T* grad_B, double* grad_log_dt) {
  // Not structured bindings, which Clang refuses in a loop that is marked for SIMD.
  const double* const G = timescales.G;
  const double* const b = timescales.b;
  const double* const dt = timescales.dt;
  const int64_t size = timescales.size;
  const int order = timescales.order;
  const int64_t states = timescales.state_size();
  const int64_t width = round_up(size, kPad / 2);
  const auto padded = Buffer<double>::zeros(size * width);
  const Buffer<double> slopes(size * width);
  for (int64_t g = 0; g < timescales.groups; ++g, grad_A += states * states, grad_B += states) {
    const double* const A = matrices.A + g * states * states;
    primitives<double>().gather(size, size, {A, states, 1}, {padded.data(), width});
    primitives<double>().multiply(
        {size, size, width, {G, size}, {padded.data(), width}, {slopes.data(), width}});
    double sum = 0;
    for (int64_t n = 0; n < size; ++n) {
      double of_row = 0;
      double push = 0;
#pragma omp simd reduction(+ : of_row, push)
      for (int64_t m = 0; m < size; ++m) {
        of_row += grad_A[n * states + m] * slopes[n * width + m];
        push += A[n * states + m] * b[m];
      }
      sum += dt[g] * of_row;
      if (order == 1) sum += dt[g] * grad_B[n] * push;
      if (order != 2) continue;
      const double grad_previous = grad_A[n * states + size];
      sum += dt[g] * grad_previous * push + (grad_B[n] - grad_previous) * A[n * states + size];
    }
    grad_log_dt[g] += sum;
  }
}

template decltype(add_log_dt_gradient<float>) add_log_dt_gradient;
template decltype(add_log_dt_gradient<double>) add_log_dt_gradient;

}  // namespace lagssm::cpu
