#pragma once

#include "lagssm/cuda/sequence.h"
#include "lagssm/ops/indices.h"

namespace lagssm::cuda {

/// One call's slot layout, and the kernels as functions of tensors. In that layout a signal is
/// (slots, batch, chunks, kChunk) and chunk states are (slots, batch, chunks, N).
class Workspace {
 public:
  /// `x.lengths` must be contiguous int64, and outlive this.
  Workspace(Stream stream, const ops::Operands& x);

  /// Between (channels, ...) and (slots, ...), in the dtype given.
  at::Tensor to_slots(const at::Tensor& per_channel, at::ScalarType type) const;
  at::Tensor to_channels(const at::Tensor& per_slot) const;

  /// Views (slots, ..., X) as one matrix of rows per timescale, or per slot.
  at::Tensor by_group(const at::Tensor& tensor) const {
    return tensor.reshape({slots.problem.groups, -1, tensor.size(-1)});
  }
  at::Tensor by_slot(const at::Tensor& tensor) const {
    return tensor.reshape({slots.count(), -1, tensor.size(-1)});
  }

  /// Each row of (slots, ..., X) times its timescale's matrix (groups, X, Y).
  at::Tensor times(const at::Tensor& rows, const at::Tensor& matrices) const;

  /// The sum of outer products of the rows, for each timescale, in float64.
  at::Tensor outer(const at::Tensor& left, const at::Tensor& right) const;

  at::Tensor pack(const at::Tensor& signal) const;
  void unpack(const at::Tensor& packed, const at::Tensor& signal) const;
  void add_causal_product(const at::Tensor& kernels, const at::Tensor& in, const at::Tensor& out,
                          bool reversed) const;

  enum class Keep : uint8_t { before, after };

  /// Runs x' = x M + values[:, :, i] from `start` (slots, batch, N), or from zero. Each value is
  /// replaced by the x before or after it. Returns the last x. `matrices` are float64.
  at::Tensor scan(const at::Tensor& values, const at::Tensor& matrices, const at::Tensor& start,
                  bool reversed, Keep keep) const;

  void all_states(const ops::Operands& x, const at::Tensor& inputs, const at::Tensor& starts,
                  const at::Tensor& states) const;

  Stream stream;
  Slots slots;
  at::TensorOptions options;  ///< of states and sums

 private:
  ops::SlotLayout layout_;
};

}  // namespace lagssm::cuda
