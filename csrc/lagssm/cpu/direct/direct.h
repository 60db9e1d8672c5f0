// Convolves with the impulse response: quadratic in the length, but with no table per channel.
#pragma once

#include "lagssm/cpu/support/arguments.h"
#include "lagssm/cpu/tables/tables.h"

namespace lagssm::cpu {

/// Takes no initial state.
template <typename T>
void direct_forward(const Problem& problem, const TableSet<T>& tables, const Forward<T>& args);

}  // namespace lagssm::cpu
