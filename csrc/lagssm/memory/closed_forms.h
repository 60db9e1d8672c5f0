// Lag integrals that need no adaptive quadrature. Most are of memories whose span is closed under
// shifting: the exponential warp with functions z^exponent.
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

/// The same under a window, of which a step takes this `share`. It is a polynomial too:
///   A = ∫ phi(z - share) phi(z)^T dz, from z = share to 1.
/// It returns the two input integrals too, as `exponentiate` does.
std::pair<Matrix, Matrix> legendre_window_step(Index size, double share);

/// The paper's A_gen = ∫ phi(z) phi'(z)^T z dz for Legendre at rate 1, by the same exact rule.
Matrix legendre_lag_generator(Index size);

}  // namespace lagssm
