// Gram-Schmidt fails on this span (its smallest singular value is about 1e-13 at 16 + 16), so the
// functions come from the Muntz-Legendre generator instead: psi(a) = expm(a (G + I)) b at rate 1.
#include <algorithm>
#include <numeric>

#include "lagssm/memory/bases.h"
#include "lagssm/memory/closed_forms.h"
#include "lagssm/memory/warps.h"

namespace lagssm::bases {
namespace {

// expm(x_j M) v for every x_j >= 0: a Taylor series for the fraction of a short step, then one
// squaring of that step's exponential for each binary digit of the rest.
Matrix flow(const Matrix& M, const Vector& v, const Array& x) {
  constexpr int kTaylorTerms = 18;
  const double norm = std::max(M.cwiseAbs().colwise().sum().maxCoeff(), 1.0);
  const double step = std::exp2(-std::ceil(std::log2(norm)));
  Array steps = (x / step).floor();
  const Array fraction = x / step - steps;

  Matrix result = Matrix::Zero(v.size(), x.size());
  Vector term = v;
  Array power = Array::Ones(x.size());
  // expm(step M) - I: squaring it in this form keeps the digits that the identity would absorb.
  Matrix change = Matrix::Zero(M.rows(), M.cols());
  Matrix matrix_term = Matrix::Identity(M.rows(), M.cols());
  for (int k = 1; k <= kTaylorTerms; ++k) {
    result += term * power.matrix().transpose();
    term = M * term * (step / k);
    power *= fraction;
    matrix_term = M.triangularView<Eigen::Lower>() * matrix_term * (step / k);
    change += matrix_term;
  }
  while ((steps > 0).any()) {
    for (Index j = 0; j < x.size(); ++j) {
      if (std::fmod(steps[j], 2) == 1) {
        result.col(j) += (change.triangularView<Eigen::Lower>() * result.col(j)).eval();
      }
    }
    change = (2 * change + change.triangularView<Eigen::Lower>() * change).eval();
    steps = (steps / 2).floor();
  }
  return result;
}

// The functions at z = exp(-x).
Matrix muntz_legendre(const std::vector<double>& exponents, const Array& x) {
  require(x.allFinite(), "MultiResolution needs finite ages, and positions above 0");
  System generator = muntz_generator(exponents, 1);
  generator.A.diagonal().array() += 1;
  Matrix values = flow(generator.A, generator.B, x.max(0.0));
  if ((x < 0).any()) {
    const Matrix future = flow(-generator.A, generator.B, (-x).max(0.0));
    values = (x < 0).transpose().replicate(values.rows(), 1).select(future, values);
  }
  return values;
}

template <typename Number>
std::string listed(const std::vector<Number>& values) {
  std::string joined;
  for (const Number value : values) joined += text(joined.empty() ? "" : ", ", value);
  return "[" + joined + "]";
}

}  // namespace

MultiResolution::MultiResolution(std::vector<double> rates, std::vector<Index> sizes)
    : rates_(std::move(rates)), sizes_(std::move(sizes)) {
  require(!rates_.empty() && rates_.size() == sizes_.size(),
          "rates and sizes must have the same length, at least 1, got ", rates_.size(), " and ",
          sizes_.size());
  for (const double rate : rates_) require_positive("each of rates", rate);
  for (const Index part : sizes_) require_size("each of sizes", part);
  require_size("the sum of sizes", size());
}

Index MultiResolution::size() const { return std::reduce(sizes_.begin(), sizes_.end()); }

// Repeated exponents stay: they add z^exponent ln z, and keep the size at the sum of the sizes.
std::vector<double> MultiResolution::exponents(double warp_rate) const {
  std::vector<double> all;
  for (size_t i = 0; i < rates_.size(); ++i) {
    for (int k = 0; k < sizes_[i]; ++k) all.push_back(k * rates_[i] / warp_rate);
  }
  std::ranges::sort(all);
  return all;
}

Matrix MultiResolution::evaluate(const Array& z) const {
  return muntz_legendre(exponents(1), -z.log());
}

std::string MultiResolution::describe() const {
  return text("MultiResolution(rates=", listed(rates_), ", sizes=", listed(sizes_), ")");
}

WarpedBasis MultiResolution::warped(const Warp& warp) const {
  const auto* exponential = dynamic_cast<const warps::Exponential*>(&warp);
  if (exponential == nullptr) {
    throw std::invalid_argument(
        text("MultiResolution mixes exponential rates, so it needs the Exponential warp, got ",
             warp.describe()));
  }
  const double rate = exponential->rate();
  const std::vector<double> all = exponents(rate);
  return {[all, rate](const Array& ages) { return muntz_legendre(all, rate * ages); }, all};
}

}  // namespace lagssm::bases
