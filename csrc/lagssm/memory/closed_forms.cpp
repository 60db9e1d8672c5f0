#include "lagssm/memory/closed_forms.h"

#include <unsupported/Eigen/MatrixFunctions>

#include "lagssm/memory/bases.h"
#include "lagssm/memory/quadrature.h"

namespace lagssm {

System muntz_generator(const std::vector<double>& exponents, double rate) {
  const Eigen::Map<const Array> lambda(exponents.data(), std::ssize(exponents));
  const Vector r = (2 * lambda + 1).sqrt();
  Matrix G = Matrix(-r * r.transpose()).triangularView<Eigen::StrictlyLower>();
  G.diagonal() = -(lambda + 1);
  return {rate * G, rate * r};
}

// Two leading states, a constant and a ramp, make one exponential yield the input integrals too.
std::pair<Matrix, Matrix> exponentiate(const System& generator, double dt) {
  const Index size = generator.B.size();
  // Past this every mode has decayed to zero, and a longer step could overflow.
  const double settled = (800 + 8 * static_cast<double>(size)) / generator.B[0];
  const double step = std::min(dt, settled);
  Matrix M = Matrix::Zero(size + 2, size + 2);
  M(1, 0) = step / dt;
  M.col(1).tail(size) = step * generator.B;
  M.bottomRightCorner(size, size) = step * generator.A;
  const Matrix E = M.exp().triangularView<Eigen::Lower>();
  Matrix inputs(size, 2);
  inputs.col(0) = E.col(1).tail(size);
  inputs.col(1) = E.col(0).tail(size) + (1 - step / dt) * inputs.col(0);
  return {E.bottomRightCorner(size, size), inputs};
}

Matrix legendre_transition(Index size, double decay) {
  const Rule& rule = gauss_legendre(size);
  const bases::Legendre legendre(size);
  const double shrink = std::exp(-decay);
  const Matrix before = legendre.evaluate(rule.nodes);
  Matrix after = shrink * legendre.evaluate(shrink * rule.nodes);
  // For a short step, integrate A - I: the rule's rounding then shrinks with the step.
  const bool short_step = shrink > 0.5;
  if (short_step) after -= before;
  Matrix A = Matrix::Zero(size, size);  // exact zeros above the diagonal, which kernels skip
  A.triangularView<Eigen::Lower>() = weighted(after, rule.weights) * before.transpose();
  if (short_step) A.diagonal().array() += 1;
  return A;
}

// The rule is symmetric, and phi_n(1 - z) = (-1)^n phi_n(z), so each evaluation serves twice.
std::pair<Matrix, Matrix> legendre_window_step(Index size, double share) {
  const Rule& rule = gauss_legendre(size);
  const bases::Legendre legendre(size);
  const Vector signs = Vector::NullaryExpr(size, [](Index n) { return n % 2 == 0 ? 1.0 : -1.0; });
  const double held = std::min(share, 1.0);
  const Matrix leaving = legendre.evaluate(held * rule.nodes);  // the window's oldest stretch
  Matrix holds(size, 2);
  holds << held * rule.weights, held * rule.weights * (1 - held / share * rule.nodes);
  const Matrix inputs = signs.asDiagonal() * (leaving * holds);

  const Array weights = (1 - held) * rule.weights;
  const Matrix after = legendre.evaluate((1 - held) * rule.nodes);
  const Matrix before = signs.asDiagonal() * after.rowwise().reverse();
  if (share > 0.5) return {weighted(after, weights) * before.transpose(), inputs};
  // For a short step, integrate A - I: the rule's rounding then shrinks with the step.
  Matrix A = Matrix::Identity(size, size);
  A += weighted(after - before, weights) * before.transpose() -
       weighted(leaving, share * rule.weights) * leaving.transpose();
  return {A, inputs};
}

Matrix legendre_lag_generator(Index size) {
  const Rule& rule = gauss_legendre(size);
  const Matrix phi = bases::Legendre(size).evaluate(rule.nodes);
  const auto norm = [](Index n) { return std::sqrt(static_cast<double>(2 * n + 1)); };
  Matrix slopes = Matrix::Zero(size, size);
  for (Index n = 1; n < size; ++n) {  // P'_n = P'_{n-2} + (2n - 1) P_{n-1}
    slopes.row(n) = 2 * norm(n) * norm(n - 1) * phi.row(n - 1);
    if (n > 1) slopes.row(n) += norm(n) / norm(n - 2) * slopes.row(n - 2);
  }
  // Rounding below the diagonal would be amplified a million times by expm.
  return Matrix(weighted(phi, rule.nodes * rule.weights) * slopes.transpose())
      .triangularView<Eigen::Upper>();
}

}  // namespace lagssm
