// The chunked algorithm, sharing time between threads when there are too few sequences.
#pragma once

#include "lagssm/cpu/support/arguments.h"
#include "lagssm/cpu/tables/tables.h"

namespace lagssm::cpu {

/// Cuts each row into `segments`, or into fewer so that each has `shortest` samples.
template <typename T>
void segmented_forward(const Problem& problem, const TableSet<T>& tables, const Forward<T>& args,
                       int64_t segments, int64_t shortest);

}  // namespace lagssm::cpu
