#include <Eigen/Cholesky>

#include "lagssm/memory/bases.h"
#include "lagssm/memory/lag_integral.h"
#include "lagssm/memory/warps.h"

namespace lagssm::bases {

FrequencyPreserving::FrequencyPreserving(Index harmonics, Index legendre)
    : harmonics_(harmonics), legendre_(legendre) {
  require(harmonics >= 0 && harmonics < kMaxBasisSize, "harmonics must be from 0 to ",
          (kMaxBasisSize - 1) / 2, ", got ", harmonics);
  require(legendre >= 0 && legendre < kMaxBasisSize, "legendre must be from 0 to ",
          kMaxBasisSize - 1, ", got ", legendre);
  require_size("the size 1 + 2 harmonics + legendre", size());
}

Matrix FrequencyPreserving::evaluate(const Array& /*z*/) const {
  throw std::invalid_argument(
      "FrequencyPreserving is defined in age, not in z: pair it with a PiecewiseLinear warp and "
      "call Memory.functions(ages)");
}

std::string FrequencyPreserving::describe() const {
  return text("FrequencyPreserving(harmonics=", harmonics_, ", legendre=", legendre_, ")");
}

Matrix FrequencyPreserving::before_orthogonalising(const Array& windows) const {
  Matrix values(size(), windows.size());
  values.topRows(size() - legendre_) = Fourier(size() - legendre_).evaluate(windows);
  values.bottomRows(legendre_) =
      Legendre(legendre_ + 1).evaluate((-windows).exp()).bottomRows(legendre_);
  return values;
}

WarpedBasis FrequencyPreserving::warped(const Warp& warp) const {
  if (dynamic_cast<const warps::PiecewiseLinear*>(&warp) == nullptr) {
    throw std::invalid_argument(
        text("FrequencyPreserving needs the PiecewiseLinear warp, the one under which sinusoids of "
             "age are orthonormal, got ",
             warp.describe()));
  }
  const double window = warp.period();
  WarpedBasis basis{
      .functions = [this,
                    window](const Array& ages) { return before_orthogonalising(ages / window); },
      .repeats_from = 0};
  if (legendre_ == 0) return basis;

  // A polynomial of degree n in exp(-k) is within n^2 exp(-k) of a constant after k windows.
  const auto degree = static_cast<double>(legendre_);
  basis.repeats_from = window * std::ceil(std::log(degree * degree / kEpsilon));

  // Gram-Schmidt as a Cholesky factor, whose positive diagonal keeps leading coefficients positive.
  const Matrix gram = LagIntegral(warp, survey_warp(warp), basis, {}).gram();
  const Eigen::LLT<Matrix> factor(gram);
  require(factor.info() == Eigen::Success && factor.rcond() > 1e-7, describe(),
          " is nearly linearly dependent under ", warp.describe(),
          "; use fewer Legendre functions, or give older windows a larger share");
  const Matrix mixing =
      factor.matrixL().solve(Matrix::Identity(size(), size())).bottomRows(legendre_);
  basis.functions = [raw = basis.functions, mixing](const Array& ages) {
    Matrix values = raw(ages);
    values.bottomRows(mixing.rows()) = mixing * values;
    return values;
  };
  return basis;
}

}  // namespace lagssm::bases
