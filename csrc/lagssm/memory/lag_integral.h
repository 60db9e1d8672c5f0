// The construction, for any warp and basis. In the age a, with F = psi w:
//
//   A = ∫_0^∞ F(a + dt) psi(a)^T da     the old history, re-projected after ageing by dt
//   B = ∫_0^dt F(a) da                  the new sample, held over its step
//   G = ∫_0^∞ F'(a) psi(a)^T da         the limit of (A - I) / dt, jumps included
//
// Since ∫ F psi^T = I, we integrate A - I. Its tail falls like w rather than like z, which is what
// makes heavy-tailed warps converge.
#pragma once

#include "lagssm/memory/basis.h"
#include "lagssm/memory/integrator.h"
#include "lagssm/memory/warp_survey.h"

namespace lagssm {

/// A short-lived view of a warp and a basis, which must outlive it.
class LagIntegral {
 public:
  LagIntegral(const Warp& warp, const WarpSurvey& survey, const WarpedBasis& basis,
              const std::vector<double>& basis_kinks);

  Matrix transition(double dt) const;
  /// The integrals over [0, dt] of F and F (1 - a / dt), as columns.
  Matrix inputs(double dt) const;
  /// The same with F times exp(i angle a / dt): the real parts, and below them the imaginary ones.
  Matrix inputs_on_carrier(double dt, double angle) const;
  System generator() const;
  /// ∫ F psi^T over a basis that repeats.
  Matrix gram() const;
  /// ∫_0^dt F(a) psi(a - dt)^T da: the old basis read where there is no old history.
  Matrix overhang(double dt) const;

 private:
  Array folded_measure(const Array& ages, double shift) const;
  double horizon(double dt) const;

  const Warp& warp_;
  WarpSurvey survey_;
  const WarpedBasis& basis_;
  Layout layout_;
};

}  // namespace lagssm
