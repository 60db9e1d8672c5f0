// The classical bases. MultiResolution and FrequencyPreserving have files of their own.
#include "lagssm/memory/bases.h"

#include <complex>
#include <numbers>
#include <numeric>

#include "lagssm/memory/warps.h"

namespace lagssm::bases {
namespace {

bool is_exponential(const Warp& warp) {
  return dynamic_cast<const warps::Exponential*>(&warp) != nullptr;
}

}  // namespace

// The recurrences fill one function a column, so that they vectorise over the points.

Matrix Legendre::evaluate(const Array& z) const {
  const Array x = 2 * z - 1;
  Eigen::ArrayXXd p = Eigen::ArrayXXd::Ones(z.size(), size_);
  if (size_ > 1) p.col(1) = x;
  for (Index k = 1; k + 1 < size_; ++k) {
    const auto n = static_cast<double>(k);
    p.col(k + 1) = x * p.col(k) + n / (n + 1) * (x * p.col(k) - p.col(k - 1));
  }
  const Vector norms = Array::LinSpaced(size_, 1, static_cast<double>(2 * size_ - 1)).sqrt();
  return norms.asDiagonal() * p.matrix().transpose();
}

WarpedBasis Legendre::warped(const Warp& warp) const {
  WarpedBasis basis = composed(warp);
  if (is_exponential(warp)) {
    basis.exponents.resize(size_);
    std::iota(basis.exponents.begin(), basis.exponents.end(), 0.0);
  }
  return basis;
}

Matrix Fourier::evaluate(const Array& z) const {
  Matrix values = Matrix::Ones(size_, z.size());
  for (Index j = 0; j < z.size(); ++j) {
    const auto turn = std::polar(1.0, 2 * std::numbers::pi * (z[j] - std::round(z[j])));
    std::complex<double> wave = std::numbers::sqrt2;
    for (Index n = 1; n < size_; ++n) {
      if (n % 2 == 1) wave *= turn;
      values(n, j) = n % 2 == 1 ? wave.real() : wave.imag();
    }
  }
  return values;
}

Matrix Laguerre::evaluate(const Array& z) const {
  const Array x = -z.log();
  Eigen::ArrayXXd l = Eigen::ArrayXXd::Ones(z.size(), size_);
  if (size_ > 1) l.col(1) = 1 - x;
  for (Index k = 1; k + 1 < size_; ++k) {
    const auto n = static_cast<double>(k);
    l.col(k + 1) = ((2 * n + 1 - x) * l.col(k) - n * l.col(k - 1)) / (n + 1);
  }
  return l.matrix().transpose();
}

WarpedBasis Laguerre::warped(const Warp& warp) const {
  WarpedBasis basis = composed(warp);
  if (is_exponential(warp)) basis.exponents.assign(size_, 0.0);
  return basis;
}

}  // namespace lagssm::bases
