// What the chunked algorithm needs of one timescale. States are rows, so for a chunk U of Q samples
//
//   Y  = U T + S O      T[i, j] = C A^(j-i) B for j >= i, plus D on the diagonal
//                       O[:, j] = C A^(j+1)
//   S' = U W + S P      W[i, :] = A^(Q-1-i) B
//                       P = (A^Q)^T
//
// W and the powers of A are here. T and O depend on a channel's C, and are in chunked/readout.h.
#pragma once

#include <vector>

#include "lagssm/cpu/tables/doubling.h"

namespace lagssm::cpu {

/// From this width on, a power of A is a good part of the second-level cache.
inline constexpr int64_t kLargeState = 256;

template <typename T>
struct Tables {
  /// Builds in float64 and rounds once. `chunk` is a power of two.
  Tables(const double* A, const double* B, int64_t size, int64_t chunk);

  /// out (+)= A^(2^level) applied to each state.
  void advance(int level, int64_t rows, Rows<const T> states, Rows<T> out, bool accumulate,
               Prefetch* prefetch = nullptr) const {
    apply(powers[level], Shape::upper, rows, states, out, accumulate, prefetch);
  }

  /// out = another power of the same A applied to each state.
  void advance(const Power<T>& power, int64_t rows, Rows<const T> states, Rows<T> out) const {
    apply(power, Shape::upper, rows, states, out, false, nullptr);
  }

  /// The same with the transpose, which carries readouts and gradients.
  void retreat(int level, int64_t rows, Rows<const T> states, Rows<T> out, bool accumulate) const {
    apply(powers[level], Shape::lower, rows, states, out, accumulate, nullptr);
  }

  /// The level of A^chunk.
  int top() const { return static_cast<int>(powers.size()) - 1; }

  int64_t bytes() const {
    return 2 * width * ((top() + 1) * width + chunk) * static_cast<int64_t>(sizeof(T));
  }

  /// The rows of W for a partial chunk of `samples`.
  const T* last_inputs(int64_t samples) const { return inputs + (chunk - samples) * width; }

  int64_t size;
  int64_t width;  ///< size, padded to whole vectors with zeros
  int64_t chunk;
  bool triangular;
  bool finite = true;            ///< false if a growing A overflows within a chunk
  std::vector<Power<T>> powers;  ///< A^(2^level)
  Buffer<T> inputs;              ///< W, (chunk, width)
  Buffer<T> inputs_transposed;   ///< (width, chunk)

 private:
  void apply(const Power<T>& power, Shape half, int64_t rows, Rows<const T> states, Rows<T> out,
             bool accumulate, Prefetch* prefetch) const {
    primitives<T>().multiply(
        {.rows = rows,
         .depth = triangular ? width : size,
         .columns = width,
         .left = states,
         .right = {(half == Shape::upper ? power.transposed : power.matrix).data(), width},
         .out = out,
         .accumulate = accumulate,
         .shape = triangular ? half : Shape::dense,
         .diagonal = power.diagonal.data(),
         .prefetch = prefetch});
  }
};

/// One per timescale.
template <typename T>
using TableSet = std::vector<std::shared_ptr<const Tables<T>>>;

template <typename T>
using PowerSet = std::vector<std::shared_ptr<const Power<T>>>;

/// A partial chunk takes a product with a power of A for each binary digit of its length. One table
/// can stand for the low digits: this is its exponent. More digits would mean too many tables.
constexpr int64_t tail_exponent(int64_t length, int64_t chunk) { return length % chunk % 32; }

}  // namespace lagssm::cpu
