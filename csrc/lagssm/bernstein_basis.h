// Between the Legendre state c, which users see, and the state x of bernstein.h.
#pragma once

#include <cmath>

#include "lagssm/bernstein.h"

namespace lagssm {

/// Entries past its size are zero.
template <int Most = kBernsteinStates>
struct BernsteinBasis {
  BernsteinBasis() = default;

  explicit BernsteinBasis(int64_t size) {
    const auto choose = [](int n, int k) {
      return k < 0 || k > n
                 ? 0
                 : factorial<double>(n) / factorial<double>(k) / factorial<double>(n - k);
    };
    const int degree = static_cast<int>(size) - 1;
    for (int n = 0; n <= degree; ++n) {
      double row[Most] = {};  // the Bernstein coefficients of function n, over N
      double squares = 0;
      for (int i = 0; i <= degree; ++i) {
        for (int k = 0; k <= n; ++k)
          row[i] +=
              ((n - k) % 2 == 0 ? 1 : -1) * choose(n, k) * choose(n, k) * choose(degree - n, i - k);
        row[i] *= std::sqrt(2.0 * n + 1) / choose(degree, i) / (degree + 1);
        squares += row[i] * row[i];
      }
      for (int i = 0; i <= degree; ++i) {  // these rows are orthogonal
        to_legendre[n][i] = row[i] / factorial<double>(i);
        to_bernstein[i][n] = row[i] * factorial<double>(i) / squares;
      }
    }
  }

  /// A state changes by one matrix. A readout or a gradient changes by the other's transpose.
  LAGSSM_SHARED void enter(double (&values)[Most], bool is_dual) const {
    is_dual ? apply<true>(to_legendre, values) : apply<false>(to_bernstein, values);
  }

  LAGSSM_SHARED void leave(double (&values)[Most], bool is_dual) const {
    is_dual ? apply<true>(to_bernstein, values) : apply<false>(to_legendre, values);
  }

  /// Takes a Legendre state through steps that add up to `elapsed`, with no input, or a gradient
  /// back through them. LegS's matrices commute, so only that sum matters.
  LAGSSM_SHARED void fade(double (&values)[Most], double elapsed, bool is_dual) const {
    const BernsteinStep<Most, double> step(-expm1(-elapsed));
    double change[Most] = {};
    enter(values, is_dual);
    is_dual ? static_cast<void>(step.retreat(values, change)) : step.advance(values, change, 0);
    LAGSSM_SHARED_UNROLL for (int i = 0; i < Most; ++i) values[i] += change[i];
    leave(values, is_dual);
  }

  double to_legendre[Most][Most] = {};
  double to_bernstein[Most][Most] = {};

 private:
  template <bool Transposed>
  static LAGSSM_SHARED void apply(const double (&matrix)[Most][Most], double (&values)[Most]) {
    double product[Most] = {};
    LAGSSM_SHARED_UNROLL for (int j = 0; j < Most; ++j) {
      LAGSSM_SHARED_UNROLL for (int i = 0; i < Most; ++i) product[i] +=
          (Transposed ? matrix[j][i] : matrix[i][j]) * values[j];
    }
    LAGSSM_SHARED_UNROLL for (int i = 0; i < Most; ++i) values[i] = product[i];
  }
};

}  // namespace lagssm
