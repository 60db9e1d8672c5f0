#include "lagssm/cuda/chunk_tables.h"

#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

namespace lagssm::cuda {

ChunkTables::ChunkTables(const Workspace& work, const ops::Operands& x)
    : powers{x.A.to(at::kDouble)}, inputs(x.B.to(at::kDouble).unsqueeze(1)) {
  for (int level = 0; level < kChunkLevels; ++level) {
    inputs = at::cat({at::bmm(inputs, powers[level].mT()), inputs}, 1);
    powers.push_back(at::bmm(powers[level], powers[level]));
  }
  if (!x.C.defined()) return;
  C = work.to_slots(x.C, at::kDouble).unsqueeze(1);
  readout = work.times(C, powers[0]);
  for (int level = 0; level < kChunkLevels; ++level) {
    readout = at::cat({readout, work.times(readout, powers[level])}, 1);
  }
  kernels = work.times(C, inputs.mT()).squeeze(1).flip(1);
  if (x.D.defined()) kernels.select(1, 0) += work.to_slots(x.D, at::kDouble);
}

ChunkTableGradients::ChunkTableGradients(const ChunkTables& tables, const ops::Floats& wanted) {
  const bool learns_matrices = wanted.A.defined() || wanted.B.defined();
  for (size_t level = 0; wanted.A.defined() && level < tables.powers.size(); ++level) {
    powers.push_back(at::zeros_like(tables.powers[level]));
  }
  if (learns_matrices) inputs = at::zeros_like(tables.inputs);
  if (!tables.C.defined()) return;
  if (wanted.A.defined() || wanted.C.defined()) readout = at::zeros_like(tables.readout);
  if (learns_matrices || wanted.C.defined() || wanted.D.defined())
    kernels = at::zeros_like(tables.kernels);
}

void ChunkTableGradients::finish(const Workspace& work, const ChunkTables& tables,
                                 const ops::Floats& results) {
  const at::Tensor reversed_kernels = kernels.defined() ? kernels.flip(1).unsqueeze(1) : kernels;
  if (results.D.defined()) results.D.copy_(work.to_channels(kernels.select(1, 0)));
  if (readout.defined()) {
    for (int level = kChunkLevels - 1; level >= 0; --level) {
      const std::vector<at::Tensor> halves = readout.chunk(2, 1);
      add_power(work, level, tables.readout.narrow(1, 0, 1 << level), halves[1]);
      readout = halves[0] + work.times(halves[1], tables.powers[level].mT());
    }
    add_power(work, 0, tables.C, readout);
  }
  if (results.C.defined()) {
    const at::Tensor sum =
        work.times(readout, tables.powers[0].mT()) + work.times(reversed_kernels, tables.inputs);
    results.C.copy_(work.to_channels(sum.squeeze(1)));
  }
  if (!inputs.defined()) return;

  if (kernels.defined()) inputs += work.outer(reversed_kernels, tables.C);
  for (int level = kChunkLevels - 1; level >= 0; --level) {
    const at::Tensor& power = tables.powers[level];
    const std::vector<at::Tensor> halves = inputs.chunk(2, 1);
    inputs = halves[1] + at::bmm(halves[0], power);
    if (powers.empty()) continue;
    powers[level] += at::bmm(halves[0].mT(), tables.inputs.slice(1, -(1 << level))) +
                     at::bmm(powers[level + 1], power.mT()) +
                     at::bmm(power.mT(), powers[level + 1]);
  }
  if (results.A.defined()) results.A.copy_(powers[0]);
  if (results.B.defined()) results.B.copy_(inputs.squeeze(1));
}

}  // namespace lagssm::cuda
