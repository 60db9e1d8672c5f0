#include "lagssm/cpu/support/square_matrices.h"

#include <cmath>

#include "lagssm/cpu/support/buffer.h"
#include "lagssm/problem.h"

namespace lagssm::cpu {

bool is_lower_triangular(const double* A, int64_t size) {
  for (int64_t n = 0; n < size; ++n) {
    if (std::any_of(A + n * size + n + 1, A + (n + 1) * size, [](double x) { return x != 0; }))
      return false;
  }
  return true;
}

void multiply_squares(int64_t width, bool upper, const double* left, const double* right,
                      double* out) {
  for (int64_t row = 0; row < width; row += kPad) {
    const int64_t zeros = upper ? row : 0;
    primitives<double>().multiply({.rows = kPad,
                                   .depth = width - zeros,
                                   .columns = width - zeros,
                                   .left = {left + row * width + zeros, width},
                                   .right = {right + zeros * width + zeros, width},
                                   .out = {out + row * width + zeros, width},
                                   .shape = upper ? Shape::upper : Shape::dense});
  }
}

// Scaling and squaring of expm - I, which keeps the digits that the identity would absorb.
void exponential(const double* M, int64_t size, double dt, double* out) {
  constexpr int kTerms = 10;  // at a norm of 1/8, the next is below rounding
  const int64_t width = round_up(size, kPad);
  const bool upper = is_lower_triangular(M, size);  // we work on the transpose
  double squares = 0;
  for (int64_t i = 0; i < size * size; ++i) squares += M[i] * M[i];
  const double norm = std::sqrt(squares) * std::abs(dt);
  const int halvings = norm > 0 && std::isfinite(norm) ? std::max(std::ilogb(norm) + 4, 0) : 0;
  const double step = std::ldexp(dt, -halvings);

  const auto base = Buffer<double>::zeros(width * width);
  const auto change = Buffer<double>::zeros(width * width);
  const auto product = Buffer<double>::zeros(width * width);
  primitives<double>().gather(size, size, {M, 1, size}, {base.data(), width});
  for (int term = kTerms; term >= 1; --term) {
    if (term < kTerms) multiply_squares(width, upper, change.data(), base.data(), product.data());
    for (int64_t i = 0; i < size * width; ++i) change[i] = step / term * (base[i] + product[i]);
  }
  for (int squaring = 0; squaring < halvings; ++squaring) {
    multiply_squares(width, upper, change.data(), change.data(), product.data());
    for (int64_t i = 0; i < size * width; ++i) change[i] = 2 * change[i] + product[i];
  }
  primitives<double>().gather(size, size, {change.data(), 1, width}, {out, size});
  for (int64_t n = 0; n < size; ++n) out[n * size + n] += 1;
}

}  // namespace lagssm::cpu
