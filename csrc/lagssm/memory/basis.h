#pragma once

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "lagssm/memory/warp.h"

namespace lagssm {

/// A basis seen through a warp: the functions psi_n(a) of age.
struct WarpedBasis {
  std::function<Matrix(const Array& ages)> functions;

  /// Not empty if the span is that of z^exponent under the exponential warp. Shifting then keeps
  /// the span closed, the state is an exact projection, and closed forms apply.
  std::vector<double> exponents{};

  /// From this age on, the functions repeat with the warp's period.
  double repeats_from = kInfinity;
};

/// Functions orthonormal on (0, 1]. Subclasses need only `size` and `evaluate`.
class LAGSSM_API Basis {
 public:
  virtual ~Basis() = default;

  virtual Index size() const = 0;

  /// The functions at each position, shaped (size, z.size()).
  virtual Matrix evaluate(const Array& z) const = 0;

  /// Positions where a function is not smooth. The integrator finds undeclared ones, more slowly.
  virtual std::vector<double> kinks() const { return {}; }

  /// Identifies the basis in checkpoints. By default, the class name and the size.
  virtual std::string describe() const;

  /// Pairs the basis with a warp, or throws with the reason why not. The default checks
  /// orthonormality, and composes. The result refers to both objects.
  virtual WarpedBasis warped(const Warp& warp) const;

 protected:
  /// psi(a) = phi(z(a)), with no check of orthonormality.
  WarpedBasis composed(const Warp& warp) const;
};

}  // namespace lagssm
