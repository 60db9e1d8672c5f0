// The recurrence as written, in float64 on A itself: a step needs no tables, and so no cache.
#pragma once

#include "lagssm/cpu/support/arguments.h"

namespace lagssm::cpu {

/// Takes no weights.
template <typename T>
void stepped_forward(const Problem& problem, const double* A, const double* B,
                     const Forward<T>& args);

}  // namespace lagssm::cpu
