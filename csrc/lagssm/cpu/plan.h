// Chooses the algorithm and the chunk size from the shape alone, so that results repeat exactly.
#pragma once

#include "lagssm/problem.h"

namespace lagssm::cpu {

struct Plan {
  bool direct;
  int64_t chunk;
};

/// Whether the call is too short to repay the tables.
bool prefers_stepping(const Problem& problem);

/// For ssm. `at_rest` says that there is no initial state, which allows the direct convolution.
Plan plan_outputs(const Problem& problem, bool triangular, bool at_rest);

/// For encode.
Plan plan_encoding(const Problem& problem);

}  // namespace lagssm::cpu
