#include "lagssm/memory/basis.h"

#include "lagssm/memory/integrator.h"
#include "lagssm/memory/type_name.h"
#include "lagssm/memory/warp_survey.h"

namespace lagssm {
namespace {

constexpr double kLeastPosition = 1e-300;  // keeps logarithms finite

Matrix evaluate_checked(const Basis& basis, const Array& z) {
  Matrix values = basis.evaluate(z.max(kLeastPosition));
  require(values.rows() == basis.size() && values.cols() == z.size(),
          "basis evaluate(z) must return shape (size, len(z)) = (", basis.size(), ", ", z.size(),
          "), got (", values.rows(), ", ", values.cols(), ")");
  return values;
}

// Integrates in x = -ln z, which also resolves functions that live very near z = 0.
void check_orthonormal(const Basis& basis) {
  Layout layout{.scale = 1};
  for (const double kink : basis.kinks()) {
    require(kink > 0 && kink < 1, "each basis kink must be between 0 and 1, got ", kink);
    layout.kinks.push_back(-std::log(kink));
  }
  const Matrix gram = integrate(
      [&](const Samples& at) {
        const Array z = (-at.ages).exp();
        const Matrix phi = evaluate_checked(basis, z);
        const Matrix F = weighted(phi, z * at.weights);
        return Estimate{F, phi, F.rowwise().sum()};
      },
      layout, -std::log(kLeastPosition));
  Index n = 0;
  Index m = 0;
  const double error =
      (gram - Matrix::Identity(gram.rows(), gram.rows())).cwiseAbs().maxCoeff(&n, &m);
  require(error <= 1e-9, "basis ", basis.describe(), " is not orthonormal on (0, 1]: functions ", n,
          " and ", m, " have inner product ", gram(n, m), ", expected ", n == m ? 1 : 0,
          error < 1e-4 ? " (is part of it computed in float32?)" : "");
}

bool unbounded_near_zero(const Basis& basis) {
  const Matrix values = evaluate_checked(basis, Array{{1e-30, kLeastPosition}}).cwiseAbs();
  return !values.allFinite() || values.col(1).maxCoeff() > 2 * values.col(0).maxCoeff() + 1;
}

}  // namespace

std::string Basis::describe() const { return text(type_name(typeid(*this)), "(", size(), ")"); }

WarpedBasis Basis::warped(const Warp& warp) const {
  check_orthonormal(*this);
  return composed(warp);
}

WarpedBasis Basis::composed(const Warp& warp) const {
  if (survey_warp(warp).ends && unbounded_near_zero(*this)) {
    throw std::invalid_argument(
        text("basis ", describe(), " is unbounded at z = 0, which warp ", warp.describe(),
             " reaches at a finite age, so the pair has no generator; use a warp without an end"));
  }
  return {
      [this, &warp](const Array& ages) { return evaluate_checked(*this, warp.position(ages)); }};
}

}  // namespace lagssm
