// Products, powers and exponentials of square float64 matrices.
#pragma once

#include "lagssm/cpu/simd/primitives.h"
#include "lagssm/cpu/support/buffer.h"
#include "lagssm/problem.h"

namespace lagssm::cpu {

bool is_lower_triangular(const double* A, int64_t size);

/// The transpose of a (size, size) matrix, padded with zeros to (width, width).
Buffer<double> padded_transpose(const double* A, int64_t size, int64_t width);

/// out = left right, plus left with its columns scaled by `diagonal`, if that is given. All have a
/// side of `width`, a multiple of kPad / 2. If the factors are both upper triangular, the
/// blocks of `out` below the diagonal are left as they were.
void multiply_squares(int64_t width, bool upper, const double* left, const double* right,
                      double* out, const double* diagonal = nullptr);

/// The same, into a new matrix.
inline Buffer<double> product_of_squares(int64_t width, bool upper, const Buffer<double>& left,
                                         const Buffer<double>& right) {
  auto product = Buffer<double>::zeros(width * width);
  multiply_squares(width, upper, left.data(), right.data(), product.data());
  return product;
}

/// The padded transpose of A to a positive power.
Buffer<double> transposed_power(const double* A, int64_t size, int64_t width, int64_t exponent);

/// out[g] = expm(dt[g] M) for each g below `count`. Many times quicker than at::matrix_exp.
void exponentials(const Threads& threads, const double* M, int64_t size, int64_t count,
                  const double* dt, double* out);

}  // namespace lagssm::cpu
