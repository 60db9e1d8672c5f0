// A memory's impulse response in continuous time, h(a) = expm(a G) b, as polynomials on pieces of
// the ages a. It does not depend on dt, so it is built once, however dt moves in training.
//
// With F the integral of h, taken as often as the hold's order, the response at lag j is
//
//   dirac: F(j dt)      zoh: F((j + 1) dt) - F(j dt)      foh: the second difference, over dt
//
// So the taps of any timescale need no matrix exponential.
#pragma once

#include <vector>

#include "lagssm/cpu/timescales/legendre_series.h"
#include "lagssm/cpu/timescales/timescales.h"

namespace lagssm::cpu {

/// Accurate enough for float32 taps, but not for float64 ones.
struct ContinuousResponse {
  /// It reads neither `groups` nor `dt`.
  explicit ContinuousResponse(const Timescales& timescales);

  struct Piece {
    double start;  ///< an age
    double span;
    double gain;  ///< the largest ratio so far of a state's F to its h, which differences cancel
  };

  /// The piece that holds this age. The last goes on for ever, and h is zero on it.
  int64_t piece_at(double age) const;

  /// False if h grows or never dies away, or if the differences for taps up to this age would lose
  /// too many digits.
  bool serves(double dt, double age) const;

  int64_t bytes() const { return series.size() * static_cast<int64_t>(sizeof(double)); }

  std::vector<Piece> pieces;
  int order;

  /// From this age on, what is left of each state's response, or of an initial state, is below
  /// float32's rounding.
  double reach = 0;

  /// The Legendre series of each piece in turn. A row for each state has those of F. Then a row for
  /// each has those of the function whose differences are the taps' derivatives in log dt.
  Buffer<double> series;
  int64_t columns = 0;
};

}  // namespace lagssm::cpu
