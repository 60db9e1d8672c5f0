// Calculus on a vector-valued polynomial of z in [0, 1], held as a series in P_k(2z - 1).
#pragma once

#include <array>

#include "lagssm/cpu/support/buffer.h"

namespace lagssm::cpu {

class LegendreSeries {
 public:
  static constexpr int64_t kTerms = 32;

  /// k / (k + 1), as the primitive that evaluates the polynomials takes them.
  static constexpr auto kRatios = [] {
    std::array<double, kTerms> ratios{};
    for (int k = 0; k < kTerms; ++k) ratios.at(k) = k / (k + 1.0);
    return ratios;
  }();

  /// Zero, with `width` entries.
  explicit LegendreSeries(int64_t width)
      : width_(width), terms_(Buffer<double>::zeros(kTerms * width)) {}

  int64_t width() const { return width_; }

  /// The coefficients of P_k. Those of the next lie `width` further on.
  double* term(int64_t k) const { return terms_ + k * width_; }

  void add(double scale, const LegendreSeries& other) {
    add_scaled(term(0), scale, other.term(0), terms_.size());
  }

  /// The last term must be zero, here and in `integral`.
  LegendreSeries times_z() const {
    LegendreSeries product(width_);
    product.add(0.5, *this);
    for (int64_t k = 0; k + 1 < kTerms; ++k) {
      const double share = 0.5 / static_cast<double>(2 * k + 1);
      add_scaled(product.term(k + 1), share * static_cast<double>(k + 1), term(k), width_);
      if (k > 0) add_scaled(product.term(k - 1), share * static_cast<double>(k), term(k), width_);
    }
    return product;
  }

  /// `scale` times the integral from 0 to z.
  LegendreSeries integral(double scale) const {
    LegendreSeries result(width_);
    add_scaled(result.term(0), scale / 2, term(0), width_);
    for (int64_t k = 0; k + 1 < kTerms; ++k) {
      const double share = scale / static_cast<double>(4 * k + 2);
      add_scaled(result.term(k + 1), share, term(k), width_);
      if (k > 0) add_scaled(result.term(k - 1), -share, term(k), width_);
    }
    return result;
  }

  LegendreSeries derivative() const {
    LegendreSeries result(width_);
    for (int64_t k = 1; k < kTerms; ++k) {
      for (int64_t m = k - 1; m >= 0; m -= 2)
        add_scaled(result.term(m), static_cast<double>(4 * m + 2), term(k), width_);
    }
    return result;
  }

 private:
  int64_t width_;
  Buffer<double> terms_;
};

}  // namespace lagssm::cpu
