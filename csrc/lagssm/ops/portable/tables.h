// The tables of cpu/tables/tables.h in plain ATen. The powers of A are taken in float64, and each
// is rounded once.
#pragma once

#include <deque>

#include "lagssm/ops/call.h"

namespace lagssm::ops {

/// T[i, j] = taps[j - i], or 0, for each row of taps.
at::Tensor toeplitz(const at::Tensor& taps);

/// rows.bmm(table).
at::Tensor times_table(const at::Tensor& rows, const at::Tensor& table);

/// U T, in which no output depends on a later input.
at::Tensor causal_product(const at::Tensor& U, const at::Tensor& T);

class PortableTables {
 public:
  /// For chunks of 2^level samples. The tables get the dtype and device of `options`.
  ///
  /// One call applies too few powers to a state for their rounding to add up, but a stream of calls
  /// does not. With `streams`, a power near the identity is held as its difference from it.
  PortableTables(const at::Tensor& A, const at::Tensor& B, int level, bool streams,
                 at::TensorOptions options);

  /// The same, for a signal of `length`. Those of a constant A and B on the CPU are built once.
  static PortableTables for_call(const at::Tensor& A, const at::Tensor& B, int level, bool streams,
                                 at::TensorOptions options, std::optional<int64_t> length);

  int64_t bytes() const;
  bool streams() const { return streams_; }

  /// W: (G, chunk, N).
  const at::Tensor& inputs() const { return inputs_; }

  /// T, (slots, chunk, chunk), and O, (slots, N, chunk), for C and D in slots. D may be undefined.
  TensorPair readout(const at::Tensor& C, const at::Tensor& D);

  /// `added` plus A^(2^level) applied to each state. Both are (G, ..., N); `added` may be absent.
  at::Tensor advance(int level, const at::Tensor& states, const at::Tensor& added = {});

  /// Readies the levels from `begin` up to `end` for `advance`, in fewer calls than one by one.
  void prepare(int begin, int end);

 private:
  struct Power {
    at::Tensor precise;
    at::Tensor whole{};     ///< rounded
    at::Tensor rest{};      ///< rounded, less `diagonal`, and transposed
    at::Tensor diagonal{};  ///< where a one was taken off; absent unless `streams`
  };

  void complete(int top);
  Power& power(int level);
  const at::Tensor& rounded_power(int level);
  at::Tensor rounded(const at::Tensor& table) const;

  at::TensorOptions options_;
  int level_;
  bool streams_;
  std::deque<Power> powers_;
  at::Tensor inputs_;
};

}  // namespace lagssm::ops
