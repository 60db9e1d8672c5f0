// Quadrature rules on [0, 1].
#pragma once

#include "lagssm/memory/types.h"

namespace lagssm {

struct Rule {
  Array nodes;
  Array weights;
  Matrix derivative;  ///< values at the nodes (a row) times this give the interpolant's slopes
};

/// Exact for polynomials of degree 2 count - 1. The reference stays valid, across threads too.
const Rule& gauss_legendre(Index count);

/// Includes both ends, so it notices a jump that hides outside Gauss's outermost node.
const Rule& gauss_lobatto(Index count);

/// The value at 0, and the change from 0 to 1 as the slope: the last resort at a jump.
const Rule& left_endpoint();

/// Nodes among the integers 0..terms-1, with weights that sum a smooth function over all of them.
Rule sampled_sum(double terms, Index count);

}  // namespace lagssm
