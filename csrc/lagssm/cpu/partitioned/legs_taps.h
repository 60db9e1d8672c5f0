// The impulse responses of Exponential + Legendre under zero-order hold, with no matrices, for
// timescales that change at every step of training. With z[j] = exp(-j decay),
//
//   k[j] = F(z[j]) - F(z[j + 1]),      F' = sum over n of C[n] sqrt(2n + 1) P_n(2z - 1)
//
// and F is a Legendre series too. It is summed in float64, since the differences cancel digits.
#pragma once

#include <vector>

#include "lagssm/cpu/partitioned/taps.h"

namespace lagssm::cpu {

template <typename T>
class LegsTaps : public Taps<T> {
 public:
  /// `decays` is rate times dt, for each timescale.
  LegsTaps(const Problem& problem, const double* decays, const T* C);

  int64_t reach(int64_t channel) const override;
  double cost() const override;
  void write(int64_t channel, const TapRows<T>& rows) const override;
  void learn(int64_t channel, const TapRows<T>& gradient,
             const ReadoutSums<T>& sums) const override;
  void encode(const Bundle& rows, const Signal<const T>& u, T* final) const override;

 private:
  /// A^j B as [j][n], for the lags j between those of the polynomials' values.
  void write_responses(Rows<const double> polynomials, Rows<T> out) const;

  Problem problem_;
  const double* decays_;
  const T* C_;
  std::vector<double> ratios_;     // for Primitives::legendre
  std::vector<double> norms_;      // sqrt(2n + 1)
  std::vector<double> integrals_;  // the integral of basis function n is this times P[n+1] - P[n-1]
};

}  // namespace lagssm::cpu
