#include "lagssm/cpu/tables/tables.h"

#include <cmath>
#include <limits>

#include "lagssm/cpu/support/square_matrices.h"

namespace lagssm::cpu {
namespace {

template <typename T>
Buffer<T> rounded(const Buffer<double>& values) {
  Buffer<T> result(values.size());
  std::copy_n(values.data(), values.size(), result.data());
  return result;
}

template <typename T>
bool all_finite(const Buffer<T>& values) {
  int overflows = 0;  // no early exit, so that the loop vectorises
  for (int64_t i = 0; i < values.size(); ++i) {
    overflows += !(std::abs(values[i]) <= std::numeric_limits<T>::max());
  }
  return overflows == 0;
}

template <typename T>
typename Tables<T>::Power split_diagonal(const Buffer<double>& transposed, int64_t width) {
  typename Tables<T>::Power power{Buffer<T>(width * width), rounded<T>(transposed),
                                  Buffer<T>(width)};
  for (int64_t n = 0; n < width; ++n) {
    const double entry = transposed[n * width + n];
    power.diagonal[n] = entry > 0.5 ? 1 : 0;
    power.transposed[n * width + n] = static_cast<T>(entry - power.diagonal[n]);
  }
  primitives<T>().gather(width, width, {power.transposed.data(), 1, width},
                         {power.matrix.data(), width});
  return power;
}

}  // namespace

template <typename T>
Tables<T>::Tables(const double* A, const double* B, int64_t size, int64_t chunk)
    : size(size),
      width(round_up(size, kPad)),
      chunk(chunk),
      triangular(is_lower_triangular(A, size)) {
  const Primitives<double>& simd = primitives<double>();
  const Shape shape = triangular ? Shape::upper : Shape::dense;
  auto power = Buffer<double>::zeros(width * width);  // transposed
  auto squared = Buffer<double>::zeros(width * width);
  auto responses = Buffer<double>::zeros(chunk * width);
  simd.gather(size, size, {A, 1, size}, {power.data(), width});
  std::copy_n(B, size, responses + (chunk - 1) * width);

  // Each level doubles the rows of W, then squares the power.
  for (int64_t span = 1;; span *= 2) {
    powers.push_back(split_diagonal<T>(power, width));
    if (span == chunk) break;
    simd.multiply({.rows = span,
                   .depth = width,
                   .columns = width,
                   .left = {responses + (chunk - span) * width, width},
                   .right = {power.data(), width},
                   .out = {responses + (chunk - 2 * span) * width, width},
                   .shape = shape});
    multiply_squares(width, triangular, power.data(), power.data(), squared.data());
    std::swap(power, squared);
  }
  inputs = rounded<T>(responses);
  inputs_transposed = Buffer<T>(width * chunk);
  primitives<T>().gather(width, chunk, {inputs.data(), 1, width},
                         {inputs_transposed.data(), chunk});
  finite = all_finite(inputs) && all_finite(powers.back().matrix);
}

template struct Tables<float>;
template struct Tables<double>;

}  // namespace lagssm::cpu
