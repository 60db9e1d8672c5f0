// One step by Gauss quadrature, for any decay. With nodes z_j, weights q_j and s = exp(-decay):
//
//   v_j = sum_m c_m phi_m(z_j)           the history at the nodes
//   A c = s sum_j q_j v_j phi(s z_j)     the same, aged and projected again
//
// It runs in float64: the rule's rounding is the same at every step, and would add up in float32.
#pragma once

#include <cmath>

#include "lagssm/cpu/algorithms.h"
#include "lagssm/cpu/simd/primitives.h"
#include "lagssm/cpu/support/buffer.h"

namespace lagssm::cpu {

/// For states that share a decay. Rows are `width` apart.
class LegsQuadrature {
 public:
  LegsQuadrature(const LegsSteps& steps, int64_t size, int64_t most_rows)
      : size_(size),
        width_(round_up(size, kPad)),
        nodes_(Buffer<double>::zeros(width_)),
        norms_(size),
        ratios_(size),
        sampling_(size * width_),
        sampling_transposed_(Buffer<double>::zeros(size * width_)),
        aged_(size * width_),
        values_(most_rows * width_) {
    std::copy_n(steps.nodes, size, nodes_.data());
    for (int64_t n = 0; n < size; ++n) {
      norms_[n] = std::sqrt(static_cast<double>(2 * n + 1));
      ratios_[n] = static_cast<double>(n) / static_cast<double>(n + 1);
    }
    simd_.legendre(size, width_, nodes_.data(), 1, ratios_.data(), sampling_.data());
    for (int64_t n = 0; n < size; ++n) {
      for (int64_t j = 0; j < width_; ++j) {
        sampling_[n * width_ + j] *= j < size ? norms_[n] * steps.weights[j] : 0;
      }
    }
    simd_.gather(size, size, {sampling_.data(), 1, width_}, {sampling_transposed_.data(), width_});
  }

  /// states = A states
  void advance(double decay, int64_t rows, double* states) {
    age(decay);
    times(rows, states, sampling_, values_.data());
    simd_.multiply_transposed({.rows = rows,
                               .depth = size_,
                               .columns = size_,
                               .left = {values_.data(), width_},
                               .right = {aged_.data(), width_},
                               .out = {states, width_}});
    normalise(rows, states);
  }

  /// gradients = A^T gradients
  void retreat(double decay, int64_t rows, double* gradients) {
    if (decay == 0) return;
    age(decay);
    normalise(rows, gradients);
    times(rows, gradients, aged_, values_.data());
    times(rows, values_.data(), sampling_transposed_, gradients);
  }

  /// gradient . G (state - input e0): how the loss changes with the step's decay. O(N).
  double slope(const double* gradient, const double* state, double input) const {
    double below = 0;
    double sum = 0;
    for (int64_t n = 0; n < size_; ++n) {
      const double entry = n == 0 ? state[0] - input : state[n];
      sum -= gradient[n] * (norms_[n] * below + static_cast<double>(n + 1) * entry);
      below += norms_[n] * entry;
    }
    return sum;
  }

 private:
  void age(double decay) {
    const double shrink = std::exp(-decay);
    if (shrink == shrink_) return;
    shrink_ = shrink;
    simd_.legendre(size_, width_, nodes_.data(), shrink, ratios_.data(), aged_.data());
  }

  void normalise(int64_t rows, double* states) const {
    const double shrink = shrink_;
    for (int64_t r = 0; r < rows; ++r) {
      for (int64_t n = 0; n < size_; ++n) states[r * width_ + n] *= shrink * norms_[n];
    }
  }

  void times(int64_t rows, const double* left, const Buffer<double>& right, double* out) const {
    simd_.multiply({.rows = rows,
                    .depth = size_,
                    .columns = width_,
                    .left = {left, width_},
                    .right = {right.data(), width_},
                    .out = {out, width_}});
  }

  const Primitives<double>& simd_ = primitives<double>();
  int64_t size_;
  int64_t width_;
  double shrink_ = -1;
  Buffer<double> nodes_;
  Buffer<double> norms_;
  Buffer<double> ratios_;
  Buffer<double> sampling_;  // phi_m(z_j) q_j
  Buffer<double> sampling_transposed_;
  Buffer<double> aged_;  // P_n(2 shrink z_j - 1)
  Buffer<double> values_;
};

}  // namespace lagssm::cpu
