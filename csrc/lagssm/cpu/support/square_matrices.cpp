#include "lagssm/cpu/support/square_matrices.h"

#include <array>
#include <bit>
#include <cmath>
#include <vector>

#include "lagssm/cpu/support/parallel.h"

namespace lagssm::cpu {
namespace {

// Scaling and squaring of expm - I, which keeps the digits that the identity would absorb. The
// Taylor series of every step share the same powers of M.
class Exponentials {
 public:
  Exponentials(const double* M, int64_t size)
      : size_(size),
        width_(round_up(size, kPad / 2)),
        area_(width_ * width_),
        upper_(is_lower_triangular(M, size)),  // we work on the transpose
        powers_(Buffer<double>::zeros(kTerms * area_)),
        twos_(width_, 2.0) {
    double squares = 0;
    for (int64_t i = 0; i < size * size; ++i) squares += M[i] * M[i];
    if (squares > 0 && std::isfinite(squares))
      scale_ = std::ldexp(2.0, std::ilogb(std::sqrt(squares)));
    primitives<double>().gather(size, size, {M, 1, size}, {powers_.data(), width_});
    for (int64_t i = 0; i < size * width_; ++i) powers_[i] /= scale_;
    for (int64_t k = 1; k < kTerms; ++k)
      multiply_squares(width_, upper_, powers_ + (k - 1) * area_, powers_.data(),
                       powers_ + k * area_);
  }

  void write(int64_t count, const double* dt, double* out) const {
    Buffer<double> change(area_);
    auto spare = Buffer<double>::zeros(area_);
    for (int64_t g = 0; g < count; ++g, out += size_ * size_) {
      const double norm = scale_ * dt[g];
      const int halvings = norm != 0 && std::isfinite(norm) ? std::max(std::ilogb(norm) + 3, 0) : 0;
      const double step = std::ldexp(norm, -halvings);
      std::array<double, kTerms> weights{};  // from the last term, which is the smallest
      double weight = 1;
      for (int k = 1; k <= kTerms; ++k) weights.at(kTerms - k) = weight *= step / k;
      primitives<double>().multiply({.rows = 1,
                                     .depth = kTerms,
                                     .columns = area_,
                                     .left = {weights.data(), 0},
                                     .right = {powers_ + (kTerms - 1) * area_, -area_},
                                     .out = {change.data(), 0}});
      for (int squaring = 0; squaring < halvings; ++squaring, std::swap(change, spare))
        multiply_squares(width_, upper_, change.data(), change.data(), spare.data(), twos_.data());
      primitives<double>().gather(size_, size_, {change.data(), 1, width_}, {out, size_});
      for (int64_t n = 0; n < size_; ++n) out[n * size_ + n] += 1;
    }
  }

 private:
  static constexpr int kTerms = 12;  // at a norm of 1/4, the next is below rounding

  int64_t size_;
  int64_t width_;
  int64_t area_;
  bool upper_;
  double scale_ = 1;       // a power of two above the norm of M
  Buffer<double> powers_;  // of M / scale
  std::vector<double> twos_;
};

}  // namespace

bool is_lower_triangular(const double* A, int64_t size) {
  for (int64_t n = 0; n < size; ++n) {
    if (std::any_of(A + n * size + n + 1, A + (n + 1) * size, [](double x) { return x != 0; }))
      return false;
  }
  return true;
}

Buffer<double> padded_transpose(const double* A, int64_t size, int64_t width) {
  auto transposed = Buffer<double>::zeros(width * width);
  primitives<double>().gather(size, size, {A, 1, size}, {transposed.data(), width});
  return transposed;
}

void multiply_squares(int64_t width, bool upper, const double* left, const double* right,
                      double* out, const double* diagonal) {
  for (int64_t row = 0; row < width; row += kPad) {
    const int64_t zeros = upper ? row : 0;
    primitives<double>().multiply({.rows = std::min(kPad, width - row),
                                   .depth = width - zeros,
                                   .columns = width - zeros,
                                   .left = {left + row * width + zeros, width},
                                   .right = {right + zeros * width + zeros, width},
                                   .out = {out + row * width + zeros, width},
                                   .shape = upper ? Shape::upper : Shape::dense,
                                   .diagonal = shifted(diagonal, zeros)});
  }
}

Buffer<double> transposed_power(const double* A, int64_t size, int64_t width, int64_t exponent) {
  const bool upper = is_lower_triangular(A, size);
  const Buffer<double> first = padded_transpose(A, size, width);
  Buffer<double> power = padded_transpose(A, size, width);
  for (int digit = static_cast<int>(std::bit_width<uint64_t>(exponent)) - 2; digit >= 0; --digit) {
    power = product_of_squares(width, upper, power, power);
    if ((exponent >> digit & 1) != 0) power = product_of_squares(width, upper, power, first);
  }
  return power;
}

void exponentials(const Threads& threads, const double* M, int64_t size, int64_t count,
                  const double* dt, double* out) {
  if (count == 0 || size == 0) return;
  const Exponentials of_M(M, size);
  run_workers(threads, workers_for(threads, static_cast<double>(4 * count * size * size * size)),
              count, [&](const Share& share) {
                of_M.write(share.end - share.begin, dt + share.begin,
                           out + share.begin * size * size);
              });
}

}  // namespace lagssm::cpu
