#pragma once

#include "lagssm/memory/warp.h"

namespace lagssm {

/// The landmarks of a warp, from which the integrator lays out its panels.
struct WarpSurvey {
  double half_life;  ///< the age at which z = 1/2
  double oldest;     ///< the last age that doubles can describe
  bool ends;         ///< whether z really reaches 0 there, rather than underflows
};

WarpSurvey survey_warp(const Warp& warp);

/// Throws, with the reason, unless z falls from 1 to 0 and w = -z'. A warp that does not change
/// with time also needs a measure that never grows, or A would amplify the state.
WarpSurvey check_warp(const Warp& warp, bool measure_may_grow = false);

}  // namespace lagssm
