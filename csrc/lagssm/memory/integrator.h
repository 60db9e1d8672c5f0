// Adaptive quadrature of a matrix-valued function of age.
//
// The axis is cut at every kink k and at k - shift, and into panels that double in length. A panel
// is halved until Gauss-Legendre and Gauss-Lobatto agree on it. A periodic warp may have 1e13
// windows that matter: runs of them are summed from a few sampled windows, under the same test.
#pragma once

#include <functional>
#include <vector>

#include "lagssm/memory/quadrature.h"

namespace lagssm {

/// One rule laid over one or more panels, in order.
struct Samples {
  const Rule* rule;
  Array ages;
  Array weights;
  Array before_end;  ///< per panel: an age just inside its end
  Array after_end;   ///< per panel: an age just past its end
  Array repeats;     ///< per panel: how many panels it stands for
};

/// An integrand's weighted sum over some samples, as left * right^T. Errors are judged on a few
/// random combinations of its columns, so only accepted panels pay for the whole product.
struct Estimate {
  Matrix left;
  Matrix right;
  /// A cheap second integral that must converge too. It reveals jumps that cancel in the first.
  Vector witness;
};

using Integrand = std::function<Estimate(const Samples&)>;

struct Layout {
  double scale;  ///< the length of the first panel
  std::vector<double> kinks{};
  double period = 0;
  double shift = 0;  ///< the integrand also reads the age plus this

  double tolerance = 1e-12;  ///< per panel, relative to the larger of `unit` and its own value
  double unit = 1;
};

/// The integral from age 0 to `end`. Throws ConvergenceError if it cannot vouch for the result.
Matrix integrate(const Integrand& integrand, const Layout& layout, double end);

}  // namespace lagssm
