// The tables of cpu/tables/tables.h in plain ATen: built by doubling in float64, and rounded once.
#pragma once

#include <deque>

#include "lagssm/ops/operands.h"

namespace lagssm::ops {

class PortableTables {
 public:
  /// For chunks of 2^level samples. The tables get the dtype and device of `options`.
  PortableTables(const at::Tensor& A, const at::Tensor& B, int level, at::TensorOptions options);

  /// W: (G, chunk, N).
  const at::Tensor& inputs() const { return inputs_; }

  /// T, (slots, chunk, chunk), and O, (slots, N, chunk), for C and D in slots. D may be undefined.
  TensorPair readout(const at::Tensor& C, const at::Tensor& D);

  /// `added` plus A^(2^level) applied to each state. Both are (G, ..., N); `added` may be
  /// undefined.
  at::Tensor advance(int level, const at::Tensor& states, const at::Tensor& added = {});

  /// Readies the levels from `begin` up to `end` for `advance`, in fewer calls than one by one.
  void round_powers(int begin, int end);

 private:
  struct Power {
    at::Tensor precise;
    at::Tensor rest{};      ///< transposed and rounded, less `diagonal`
    at::Tensor diagonal{};  ///< ones and zeros, since float32 cannot hold a matrix near I
  };

  Power& power(int level);
  at::Tensor rounded(const at::Tensor& table) const;

  at::TensorOptions options_;
  int level_;
  std::deque<Power> powers_;
  at::Tensor responses_;  // A^j B, (G, chunk, N)
  at::Tensor inputs_;
};

}  // namespace lagssm::ops
