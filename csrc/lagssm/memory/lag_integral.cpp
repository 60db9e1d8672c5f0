#include "lagssm/memory/lag_integral.h"

namespace lagssm {

LagIntegral::LagIntegral(const Warp& warp, const WarpSurvey& survey, const WarpedBasis& basis,
                         const std::vector<double>& basis_kinks)
    : warp_(warp),
      survey_(survey),
      basis_(basis),
      layout_{.scale = survey.half_life, .kinks = warp.kinks(), .period = warp.period()} {
  if (survey.ends) layout_.kinks.push_back(survey.oldest);
  if (!basis_kinks.empty()) {
    const Array ages = warp.age(Array::Map(basis_kinks.data(), std::ssize(basis_kinks)));
    layout_.kinks.insert(layout_.kinks.end(), ages.begin(), ages.end());
  }
}

// w(a + shift). Once the basis repeats, one window stands for itself and all older ones, so it
// takes their whole measure.
Array LagIntegral::folded_measure(const Array& ages, double shift) const {
  Array w = warp_.measure(ages + shift);
  if (const auto folded = ages >= basis_.repeats_from; folded.any()) {
    const double window = layout_.period;
    w = folded.select(warp_.position(((ages + shift) / window).floor() * window) / window, w);
  }
  return w;
}

// The age beyond which A - I gains nothing.
double LagIntegral::horizon(double dt) const {
  if (basis_.repeats_from < kInfinity) return basis_.repeats_from + layout_.period;
  if (survey_.ends) return survey_.oldest;
  const auto remainder = [&](double age) {
    const double height = std::max(basis_.functions(single(age)).cwiseAbs().maxCoeff(), 1.0);
    const double mass = std::min(std::max(dt, survey_.half_life) * warp_.measure(single(age))[0],
                                 warp_.position(single(age))[0]);
    return mass * height * height;
  };
  // Whole windows, so that the generator sees each jump once.
  const double window = layout_.period;
  double age = window > 0 ? window : survey_.half_life;
  while (age < survey_.half_life || remainder(std::min(age, survey_.oldest)) > 1e-13) {
    if (age >= survey_.oldest) {
      if (remainder(survey_.oldest) < 1e-11) break;
      throw ConvergenceError(
          text("the lag integral did not converge: the basis still matters at age ", survey_.oldest,
               ", where float64 ends; use a smaller basis"));
    }
    age *= 2;
  }
  return age;
}

Matrix LagIntegral::transition(double dt) const {
  Layout layout = layout_;
  layout.shift = dt;
  Matrix A = integrate(
      [&](const Samples& at) {
        const Matrix psi = basis_.functions(at.ages);
        const Matrix before = weighted(psi, folded_measure(at.ages, 0) * at.weights);
        const Matrix after =
            weighted(basis_.functions(at.ages + dt), folded_measure(at.ages, dt) * at.weights);
        return Estimate{after - before, psi, before.rowwise().sum()};
      },
      layout, horizon(dt));
  A.diagonal().array() += 1;
  return A;
}

Matrix LagIntegral::inputs(double dt) const {
  return integrate(
      [&](const Samples& at) {
        const Matrix F = weighted(basis_.functions(at.ages), warp_.measure(at.ages) * at.weights);
        Matrix holds = Matrix::Ones(2, F.cols());
        holds.row(1) = 1 - at.ages / dt;
        return Estimate{F, holds, F.rowwise().sum()};
      },
      layout_, std::min(dt, survey_.oldest));
}

Matrix LagIntegral::inputs_on_carrier(double dt, double angle) const {
  const Matrix parts = integrate(
      [&](const Samples& at) {
        const Matrix F = weighted(basis_.functions(at.ages), warp_.measure(at.ages) * at.weights);
        const Array x = at.ages / dt;
        Matrix holds(4, F.cols());
        holds.row(0) = (angle * x).cos();
        holds.row(1) = (angle * x).sin();
        holds.bottomRows(2) = weighted(holds.topRows(2), 1 - x);
        return Estimate{F, holds, F.rowwise().sum()};
      },
      layout_, std::min(dt, survey_.oldest));
  return parts.reshaped(2 * parts.rows(), 2);
}

// Users give no derivatives, so F' is that of each panel's interpolating polynomial. A jump meets
// psi from the younger side, as it does in A.
System LagIntegral::generator() const {
  const auto flux = [&](const Array& ages) {
    return weighted(basis_.functions(ages), warp_.measure(ages));
  };
  const Vector b = flux(single(0));
  const double end = horizon(0);
  Layout layout = layout_;
  const auto size = static_cast<double>(b.size());
  layout.unit = std::max(b.squaredNorm(), size * std::pow(warp_.measure(single(0))[0], 2)) /
                warp_.measure(single(0))[0] / size;
  // Differentiating amplifies the rounding of steep functions.
  layout.tolerance = std::max(1e-11, 200 * size * size * kEpsilon);

  const Matrix G = integrate(
      [&](const Samples& at) {
        const Matrix psi = basis_.functions(at.ages);
        const Matrix F = weighted(psi, folded_measure(at.ages, 0));
        const Index order = at.rule->nodes.size();
        Matrix change(F.rows(), F.cols() + at.repeats.size());
        for (Index i = 0; i < at.repeats.size(); ++i) {
          change.middleCols(i * order, order) =
              weighted(F.middleCols(i * order, order) * at.rule->derivative,
                       at.repeats[i] * at.rule->weights);
        }
        // At the horizon F drops to zero, which stands for all that it loses later.
        const Matrix jumps =
            weighted(flux(at.after_end), (at.after_end < end).cast<double>()) - flux(at.before_end);
        change.rightCols(jumps.cols()) = weighted(jumps, at.repeats);
        Matrix met(change.rows(), change.cols());
        met << psi, basis_.functions(at.before_end);
        return Estimate{change, met, F * at.weights.matrix()};
      },
      layout, end);
  return {G, b};
}

Matrix LagIntegral::gram() const {
  return integrate(
      [&](const Samples& at) {
        const Matrix psi = basis_.functions(at.ages);
        const Matrix F = weighted(psi, folded_measure(at.ages, 0) * at.weights);
        return Estimate{F, psi, F.rowwise().sum()};
      },
      layout_, horizon(0));
}

Matrix LagIntegral::overhang(double dt) const {
  return integrate(
      [&](const Samples& at) {
        const Matrix F = weighted(basis_.functions(at.ages), warp_.measure(at.ages) * at.weights);
        return Estimate{F, basis_.functions(at.ages - dt), F.rowwise().sum()};
      },
      layout_, std::min(dt, survey_.oldest));
}

}  // namespace lagssm
