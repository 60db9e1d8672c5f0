// Products and exponentials of square float64 matrices.
#pragma once

#include "lagssm/cpu/simd/primitives.h"
#include "lagssm/cpu/support/buffer.h"

namespace lagssm::cpu {

bool is_lower_triangular(const double* A, int64_t size);

/// out = left right, all with a side of `width`, a multiple of kPad. If the factors are both upper
/// triangular, the blocks of `out` below the diagonal are left as they were.
void multiply_squares(int64_t width, bool upper, const double* left, const double* right,
                      double* out);

/// The same, into a new matrix.
inline Buffer<double> product_of_squares(int64_t width, bool upper, const Buffer<double>& left,
                                         const Buffer<double>& right) {
  auto product = Buffer<double>::zeros(width * width);
  multiply_squares(width, upper, left.data(), right.data(), product.data());
  return product;
}

/// out = expm(dt M). Several times quicker than at::matrix_exp for a small triangular M.
void exponential(const double* M, int64_t size, double dt, double* out);

}  // namespace lagssm::cpu
