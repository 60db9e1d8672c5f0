#pragma once

#include "lagssm/cuda/kept_tables.h"
#include "lagssm/cuda/tensors.h"

namespace lagssm::cuda {

/// As in BuildReadout, or their gradients as UnbuildReadout leaves them.
struct Readout {
  at::Tensor rows{};
  at::Tensor taps{};
};

/// One call's tables, and the kernels as functions of tensors. Arrays of states are as in views.h.
/// Any tensor that a kernel can do without may be undefined.
template <typename T>
class Workspace {
 public:
  static constexpr at::ScalarType kType = c10::CppTypeToScalarType<T>::value;

  /// `call.lengths` must be contiguous int64, and outlive this.
  Workspace(Stream stream, const ops::Call& call);

  at::Tensor new_states(int64_t items) const;

  Readout readout(const at::Tensor& C, const at::Tensor& D) const;

  /// A^j B, and C A^(j + 1). The transposed system has one in the place of the other.
  RowTable<T> responses() const;
  RowTable<T> rows_of(const Readout& readout) const;

  at::Tensor push(const Samples& inputs, const RowTable<T>& table) const;

  /// Replaces each chunk's push by the state before it, or reversed by the gradient after it.
  void carry(const at::Tensor& states, bool is_reversed, const at::Tensor& start,
             const at::Tensor& end) const;

  void output(const at::Tensor& states, const RowTable<T>& table, const Samples& inputs,
              const at::Tensor& taps, const Samples& outputs) const;

  /// In parts, as LearnRows gives them.
  at::Tensor learn_rows(const Samples& weights, const at::Tensor& states) const;

  /// The gradients of the sum of weights times outputs. Fills those of C and D that `results` has.
  Readout learn_readout(const Samples& inputs, const at::Tensor& starts, const Samples& weights,
                        const ops::Floats& results) const;

  Stream stream;
  Chunking chunking;
  KeptTables<T> tables;

 private:
  const Chunking& chunking_for(const Samples& samples) const;
  int64_t parts_for(const Chunking& own, int64_t tiles) const;

  Chunking tails_;  // one chunk a row
  at::TensorOptions options_;
};

}  // namespace lagssm::cuda
