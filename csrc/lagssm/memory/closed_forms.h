// Memories whose span is closed under shifting: the exponential warp with functions z^exponent.
#pragma once

#include <vector>

#include "lagssm/memory/types.h"

namespace lagssm {

/// With r_n = sqrt(2 exponent_n + 1), ascending, and everything times `rate`:
///   G[n, m] = -r_n r_m (m < n),   G[n, n] = -(exponent_n + 1),   b = r.
System muntz_generator(const std::vector<double>& exponents, double rate);

/// A = expm(dt G), and the integrals over [0, dt] of psi w and psi w (1 - a / dt) as columns.
std::pair<Matrix, Matrix> exponentiate(const System& generator, double dt);

/// The lag integral for Legendre, with decay = rate dt. In z it is a polynomial,
///   A = e^-decay ∫ phi(e^-decay z) phi(z)^T dz,
/// so `size` Gauss nodes give it exactly.
Matrix legendre_transition(Index size, double decay);

/// The paper's A_gen = ∫ phi(z) phi'(z)^T z dz for Legendre at rate 1, by the same exact rule.
Matrix legendre_lag_generator(Index size);

}  // namespace lagssm
