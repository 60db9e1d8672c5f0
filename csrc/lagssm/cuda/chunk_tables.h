// The tables of cpu/tables.h, in float64 on the device, and the way back from their gradients.
#pragma once

#include "lagssm/cuda/workspace.h"

namespace lagssm::cuda {

struct ChunkTables {
  ChunkTables(const Workspace& work, const ops::Operands& x);

  std::vector<at::Tensor> powers;  ///< A^(2^level), (groups, N, N)
  at::Tensor inputs;               ///< W, (groups, kChunk, N)
  at::Tensor C;                    ///< (slots, 1, N). This and the rest need a C.
  at::Tensor readout;              ///< O^T, (slots, kChunk, N)
  at::Tensor kernels;              ///< the first row of T, (slots, kChunk)
};

/// Gradients shaped like the tables. Each starts as zeros if it is needed, or else is undefined.
struct ChunkTableGradients {
  ChunkTableGradients(const ChunkTables& tables, const ops::Floats& wanted);

  void add_power(const Workspace& work, int level, const at::Tensor& left,
                 const at::Tensor& right) {
    if (!powers.empty()) powers[level] += work.outer(left, right);
  }

  /// Fills the gradients of A, B, C and D that `results` has.
  void finish(const Workspace& work, const ChunkTables& tables, const ops::Floats& results);

  std::vector<at::Tensor> powers;
  at::Tensor inputs;
  at::Tensor readout;
  at::Tensor kernels;
};

}  // namespace lagssm::cuda
