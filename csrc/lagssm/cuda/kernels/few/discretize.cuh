// What ops/time/timescales.cpp does in ATen, in one launch that never waits for the device. A block
// takes one timescale, with a thread for each entry of a small matrix.
//
// Let K be dt times the generator, J the imaginary unit as it acts on real parts stacked above
// imaginary ones, and X = K + angle J. With p = dt times the impulse, the exponential of
//
//     X p 0 0
//     0 0 1 0      has the first rows  [A  f1  f2  f3],  where f_k is the integral of
//     0 0 0 1      exp(s X) p (1 - s)^(k-1) / (k-1)!  over s from 0 to 1.
//     0 0 0 0
//
// B is f1 under zoh. Under foh it is f2, and the previous sample gets f1 - f2. Multiplying the
// integrand by s turns f_k into g_k = f_k - k f_(k+1), which gives the derivatives:
//
//     in log dt:  K A  and  f_k + K g_k;      in the angle:  J A  and  J g_k.
#pragma once

#include <cmath>
#include <numbers>

#include "lagssm/cuda/kernels/threads.cuh"
#include "lagssm/cuda/launch_few.h"

namespace lagssm::cuda {

class Discretizer {
 public:
  static constexpr int kExtra = 3;  // rows and columns beside those of X

  static LAGSSM_HOST_DEVICE int states_of(const Discretize& args) {
    return args.size * (args.timing.carrier.data != nullptr ? 2 : 1);
  }

  __device__ explicit Discretizer(const Discretize& args)
      : args_(args),
        states_(states_of(args)),
        side_(states_ + kExtra),
        row_(thread_index() / side_),
        column_(thread_index() % side_),
        dt_(std::exp(read(args.timing.log_dt))) {
    // As ops::shifted_carriers does.
    double turn = read(args.timing.carrier);
    if (args.timing.carrier_shift.data != nullptr) {
      turn += dt_ * read(args.timing.carrier_shift) / kTurn;
      turn -= std::rint(turn);
      sign_ = turn < 0 ? -1 : 1;
    }
    angle_ = kTurn * sign_ * turn;
  }

  /// Leaves the exponential less the identity, which keeps its digits however small dt is. It
  /// halves the matrix until a short Taylor series serves, and then squares as often.
  __device__ void exponentiate() const {
    constexpr int kTerms = 9;
    constexpr double kLargestNorm = 1.0 / 16;
    constexpr int kMostHalvings = 1070;  // for an infinite dt
    const double entry = augmented();
    share(operand(), std::abs(entry));
    double norm = 0;
    for (int i = 0; i < side_ * side_; ++i) norm += operand()[i];
    int halvings = 0;
    double scale = 1;
    for (; norm * scale > kLargestNorm && halvings < kMostHalvings; ++halvings) scale /= 2;
    share(operand(), entry * scale);
    share(result(), 0);
    for (int term = kTerms; term > 0; --term)
      share(result(), (entry * scale + product(operand())) / term);
    for (int i = 0; i < halvings; ++i) share(result(), 2 * at(row_, column_) + product(result()));
  }

  __device__ void write_matrices() const {
    const int size = step_size();
    if (row_ >= size || column_ > size) return;
    const int64_t row = block_index() * size + row_;
    const bool is_own = row_ < states_;  // and not the previous sample, which foh keeps
    if (column_ < states_) {
      args_.A[row * size + column_] = is_own ? A(row_, column_) : 0;
    } else if (column_ < size) {
      args_.A[row * size + column_] = is_own ? f(1, row_) - f(2, row_) : 0;
    } else if (args_.hold_order == 0) {
      args_.B[row] = impulse(row_);
    } else {
      args_.B[row] = is_own ? f(args_.hold_order, row_) : 1;
    }
  }

  __device__ void write_gradients() const {
    double by_log_dt = 0;
    double by_angle = 0;
    const int k = column_ - states_ + 1;  // of f_k, in the columns beside A
    if (row_ < states_ && k <= args_.hold_order) {
      const auto moment = [&](int n) { return k < 1 ? A(n, column_) : f(k, n) - k * f(k + 1, n); };
      by_log_dt = k < 1 ? 0 : f(k, row_);
      for (int n = 0; n < states_; ++n) {
        by_log_dt += K(row_, n) * moment(n);
        by_angle += J(row_, n) * moment(n);
      }
      by_log_dt *= gradient_of_entry(k);
      by_angle *= gradient_of_entry(k);
    }
    share(operand(), by_log_dt);
    share(result(), by_angle);
    if (thread_index() != 0) return;
    for (int i = 1; i < side_ * side_; ++i) {
      by_log_dt += operand()[i];
      by_angle += result()[i];
    }
    const double by_shift = sign_ * dt_ * by_angle;
    write(args_.grads.log_dt, by_log_dt + by_shift * read(args_.timing.carrier_shift));
    write(args_.grads.carrier, sign_ * kTurn * by_angle);
    write(args_.grads.carrier_shift, by_shift);
  }

 private:
  static constexpr double kTurn = 2 * std::numbers::pi;

  static __device__ double read(const Numbers& numbers) {
    if (numbers.data == nullptr) return 0;
    return numbers.is_double ? static_cast<const double*>(numbers.data)[block_index()]
                             : static_cast<const float*>(numbers.data)[block_index()];
  }

  static __device__ void write(const Numbers& numbers, double value) {
    if (numbers.data == nullptr) return;
    if (numbers.is_double) {
      static_cast<double*>(numbers.data)[block_index()] = value;
    } else {
      static_cast<float*>(numbers.data)[block_index()] = static_cast<float>(value);
    }
  }

  // Two matrices in shared memory, of which each thread writes its own entry.
  static __device__ double* operand() { return shared_memory<double>(); }
  __device__ double* result() const { return operand() + block_size(); }

  static __device__ void share(double* matrix, double entry) {
    __syncthreads();
    matrix[thread_index()] = entry;
    __syncthreads();
  }

  __device__ double product(const double* left) const {
    double sum = 0;
    for (int i = 0; i < side_; ++i) sum += left[row_ * side_ + i] * at(i, column_);
    return sum;
  }

  __device__ double at(int i, int j) const { return result()[i * side_ + j]; }
  __device__ double A(int i, int j) const { return at(i, j) + (i == j ? 1 : 0); }
  __device__ double f(int k, int n) const { return at(n, states_ + k - 1); }
  __device__ double impulse(int n) const { return n < args_.size ? args_.impulse[n] : 0; }
  __device__ int step_size() const { return states_ + (args_.hold_order == 2 ? 1 : 0); }

  __device__ double K(int i, int j) const {
    const int size = args_.size;
    return i / size == j / size ? dt_ * args_.generator[i % size * size + j % size] : 0;
  }

  __device__ double J(int i, int j) const {
    return i == j + args_.size ? 1 : j == i + args_.size ? -1 : 0;
  }

  __device__ double augmented() const {
    if (row_ >= states_) return column_ == row_ + 1 ? 1 : 0;
    if (column_ < states_) return K(row_, column_) + angle_ * J(row_, column_);
    return column_ == states_ ? dt_ * impulse(row_) : 0;
  }

  // The gradient of this thread's entry of A, or from k = 1 on of f_k.
  __device__ double gradient_of_entry(int k) const {
    const int64_t row = block_index() * step_size() + row_;
    const double* const grad_A = args_.grad_A + row * step_size();
    if (k < args_.hold_order || k < 1) return grad_A[column_];
    return args_.grad_B[row] - (k == 2 ? grad_A[states_] : 0);
  }

  const Discretize& args_;
  int states_;
  int side_;
  int row_;
  int column_;
  double dt_;
  double sign_ = 1;
  double angle_ = 0;
};

inline Geometry geometry(const Discretize& args) {
  const int side = Discretizer::states_of(args) + Discretizer::kExtra;
  return {args.groups, side * side, sizeof(double) * 2 * side * side};
}

// NOLINTNEXTLINE(misc-definitions-in-headers): only launch.cu includes this
__global__ void kernel(Discretize args) {
  const Discretizer own(args);
  own.exponentiate();
  if (args.grad_A == nullptr) return own.write_matrices();
  own.write_gradients();
}

}  // namespace lagssm::cuda
