#pragma once

#include "lagssm/cpu/tables/tables.h"
#include "lagssm/ops/ops.h"

namespace lagssm::ops {

/// The CPU tables for A and B, built once and kept while A's storage lives.
///
/// Tables are reused only after A and B compare equal, byte for byte, to what they were built from.
/// Version counters would be cheaper, but miss edits through `.data` and NumPy.
template <typename T>
cpu::TableSet<T> cached_tables(const at::Tensor& A, const at::Tensor& B, int64_t chunk);

/// Frees now the tables of `A`, which may be undefined, and those of every A that is gone.
void release_tables(const at::Tensor& A);

}  // namespace lagssm::ops
