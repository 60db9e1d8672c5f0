// Every state costs a product with A, so this is the scan with chunks of one sample.
#pragma once

#include "lagssm/cpu/support/arguments.h"
#include "lagssm/cpu/tables/tables.h"

namespace lagssm::cpu {

/// The tables must have a chunk of 1.
template <typename T>
void all_states_forward(const Problem& problem, const TableSet<T>& tables, const Forward<T>& args);

template <typename T>
void all_states_backward(const Problem& problem, const TableSet<T>& tables,
                         const Backward<T>& args);

}  // namespace lagssm::cpu
