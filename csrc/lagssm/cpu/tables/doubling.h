// How every table of A and B is built: in float64, by doubling, and rounded once at the end.
#pragma once

#include "lagssm/cpu/support/buffer.h"
#include "lagssm/cpu/support/square_matrices.h"
#include "lagssm/problem.h"

namespace lagssm::cpu {

struct Doubling {
  Doubling(const double* A, const double* B, int64_t size, int64_t chunk)
      : width(round_up(size, kPad)),
        triangular(is_lower_triangular(A, size)),
        power(padded_transpose(A, size, width)),
        responses(Buffer<double>::zeros(chunk * width)),
        spare_(Buffer<double>::zeros(width * width)) {
    std::copy_n(B, size, responses + (chunk - 1) * width);
  }

  /// Doubles the rows of `responses`, then squares the power.
  void advance() {
    double* const known = responses + (responses.size() - span * width);
    primitives<double>().multiply({.rows = span,
                                   .depth = width,
                                   .columns = width,
                                   .left = {known, width},
                                   .right = {power.data(), width},
                                   .out = {known - span * width, width},
                                   .shape = triangular ? Shape::upper : Shape::dense});
    multiply_squares(width, triangular, power.data(), power.data(), spare_.data());
    std::swap(power, spare_);
    span *= 2;
  }

  int64_t width;
  bool triangular;
  int64_t span = 1;
  Buffer<double> power;      ///< the transpose of A^span
  Buffer<double> responses;  ///< (chunk, width), ending in A^(span - 1) B, ..., A B, B

 private:
  Buffer<double> spare_;
};

template <typename T>
Buffer<T> rounded(const Buffer<double>& values) {
  Buffer<T> result(values.size());
  const double* const from = values.data();
  T* const to = result.data();
#pragma omp simd
  for (int64_t i = 0; i < values.size(); ++i) to[i] = static_cast<T>(from[i]);
  return result;
}

/// A power of A as a matrix plus a diagonal of ones and zeros. Near the identity float32 cannot
/// hold the power itself, but it can hold the difference.
template <typename T>
struct Power {
  int64_t bytes() const { return 2 * matrix.size() * static_cast<int64_t>(sizeof(T)); }

  Buffer<T> matrix;
  Buffer<T> transposed;
  Buffer<T> diagonal;
};

template <typename T>
Power<T> split_diagonal(const Buffer<double>& transposed, int64_t width) {
  Power<T> power{Buffer<T>(width * width), rounded<T>(transposed), Buffer<T>(width)};
  for (int64_t n = 0; n < width; ++n) {
    const double entry = transposed[n * width + n];
    power.diagonal[n] = entry > 0.5 ? 1 : 0;
    power.transposed[n * width + n] = static_cast<T>(entry - power.diagonal[n]);
  }
  primitives<T>().gather(width, width, {power.transposed.data(), 1, width},
                         {power.matrix.data(), width});
  return power;
}

}  // namespace lagssm::cpu
