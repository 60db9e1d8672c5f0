// One step, from the entries of A in closed form. With s = exp(-decay) and r_n = sqrt(2n + 1),
//
//   A[n, n] = s^(n+1)       A[n, m] = -r_n r_m (1 - s) s^n F(m + 1 - n, -n - m; 2; -(1 - s) / s)
//
// for m < n. The hypergeometric function F is a Jacobi polynomial of degree n - m - 1, so along a
// row it follows a recurrence from m = n - 1 down. With l_n = n (n + 1), and in differences, which
// keep their digits at small decays:
//
//   slope -= 2 (2m + 1) (l_n - l_m) F (1 - s) / s
//   F     += slope m / ((l_n - l_m) (l_n - l_(m-1)))
//
// Only the change in a state may be computed in float32. States are float64, so that small changes
// add up.
#pragma once

#include <limits>
#include <optional>

#include "lagssm/cpu/varying_steps/quadrature.h"

namespace lagssm::cpu {

/// The recurrence, in one precision.
template <typename T>
class LegsTriangle {
 public:
  explicit LegsTriangle(int64_t size)
      : width_(round_up(size, kPad)),
        norms_(Buffer<double>::zeros(width_ + 1)),
        powers_(width_),
        weights_(Buffer<T>::zeros(2 * width_ * width_)),
        scratch_(Buffer<T>::zeros(13 * width_)) {
    const int64_t lanes = simd_.by_lane.lanes;
    for (int64_t n = 0; n < size; ++n) {
      norms_[n] = std::sqrt(static_cast<double>(2 * n + 1));
      T* const row = weights_ + (n > 0 ? (n - 1) / lanes * lanes + n - 1 : 0);
      for (int64_t m = 1; m < n; ++m) {
        const auto gap = static_cast<double>((n - m) * (n + m + 1));
        const auto column = static_cast<double>(m);
        row[2 * m * width_] = static_cast<T>(-2 * (2 * column + 1) * gap);
        row[2 * m * width_ + lanes] = static_cast<T>(column / (gap * (gap + 2 * column)));
      }
    }
  }

  /// Beyond this decay s^n underflows, and a row would start from nothing.
  static double longest(int64_t size) {
    return -0.6 * std::log(std::numeric_limits<T>::min()) / static_cast<double>(size + 1);
  }

  void apply(double decay, int64_t rows, const double* states, double* changes) const {
    simd_.legs_change({width_, rows, std::exp(-decay), -std::expm1(-decay), weights_.data(),
                       norms_.data(), states, changes, powers_.data(), scratch_.data()});
  }

 private:
  const Primitives<T>& simd_ = primitives<T>();
  int64_t width_;
  Buffer<double> norms_;
  Buffer<double> powers_;
  Buffer<T> weights_;
  Buffer<T> scratch_;
};

/// Takes each step in the cheapest way that is accurate enough. Rows are `width` apart, and zero
/// beyond `size`.
class LegsStepper {
 public:
  LegsStepper(const LegsSteps& steps, int64_t size, int64_t most_rows, bool single_will_do)
      : steps_(steps),
        size_(size),
        width_(round_up(size, kPad)),
        most_rows_(most_rows),
        longest_single_(single_will_do ? std::min(LegsTriangle<float>::longest(size),
                                                  kSingleSwing / static_cast<double>(size * size))
                                       : 0),
        longest_double_(LegsTriangle<double>::longest(size)),
        changes_(most_rows * width_) {}

  /// (A - I) applied to each state. Valid until the next call.
  const double* changes(double decay, int64_t rows, const double* states) {
    if (decay == 0) {
      changes_.clear();
    } else if (decay <= longest_single_) {
      if (!single_) single_.emplace(size_);
      single_->apply(decay, rows, states, changes_.data());
    } else if (decay <= longest_double_) {
      if (!double_) double_.emplace(size_);
      double_->apply(decay, rows, states, changes_.data());
    } else {
      std::copy_n(states, rows * width_, changes_.data());
      quadrature().advance(decay, rows, changes_.data());
      add_scaled(changes_.data(), -1.0, states, rows * width_);
    }
    return changes_.data();
  }

  /// For long steps, and for the transpose.
  LegsQuadrature& quadrature() {
    if (!quadrature_) quadrature_.emplace(steps_, size_, most_rows_);
    return *quadrature_;
  }

 private:
  // Rounding grows with the oscillations along a row, which number about N sqrt(decay). Up to this
  // N^2 decay, a step in float32 is within about 1e-6.
  static constexpr double kSingleSwing = 1024;

  const LegsSteps& steps_;
  int64_t size_;
  int64_t width_;
  int64_t most_rows_;
  double longest_single_;
  double longest_double_;
  Buffer<double> changes_;
  std::optional<LegsTriangle<float>> single_;
  std::optional<LegsTriangle<double>> double_;
  std::optional<LegsQuadrature> quadrature_;
};

}  // namespace lagssm::cpu
