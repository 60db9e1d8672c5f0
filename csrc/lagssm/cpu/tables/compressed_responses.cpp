#include "lagssm/cpu/tables/compressed_responses.h"

#include <cmath>
#include <limits>
#include <numeric>
#include <vector>

namespace lagssm::cpu {
namespace {

// Each is x times the last, made orthogonal to all before. The three-term recurrence alone would
// lose that at high degrees.
Buffer<double> orthonormal_polynomials(int64_t points, int64_t degrees) {
  Buffer<double> rows(degrees * points);
  const Buffer<double> overlaps(degrees);
  for (int64_t k = 0; k < degrees; ++k) {
    double* const own = rows + k * points;
    for (int64_t j = 0; j < points; ++j)
      own[j] = k == 0 ? 1 : static_cast<double>(2 * j + 1 - points) * own[j - points];
    for (int pass = 0; k > 0 && pass < 2; ++pass) {
      primitives<double>().multiply_transposed(
          {1, points, k, {own, 0}, {rows.data(), points}, {overlaps.data(), 0}});
      for (int64_t i = 0; i < k; ++i) overlaps[i] = -overlaps[i];
      primitives<double>().multiply(
          {1, k, points, {overlaps.data(), 0}, {rows.data(), points}, {own, 0}, true});
    }
    const double norm = std::sqrt(std::inner_product(own, own + points, own, 0.0));
    for (int64_t j = 0; j < points; ++j) own[j] /= norm;
  }
  return rows;
}

void add_squares(int64_t rows, const double* values, std::vector<double>& sums) {
  const int64_t width = std::ssize(sums);
  for (int64_t i = 0; i < rows; ++i) {
#pragma omp simd
    for (int64_t n = 0; n < width; ++n) sums[n] += values[i * width + n] * values[i * width + n];
  }
}

// `allowed` is each state's largest sum of squared errors.
template <typename T>
auto compress(const double* responses, int64_t lags, const Buffer<double>& polynomials,
              const std::vector<double>& allowed) -> typename CompressedResponses<T>::Block {
  const int64_t width = std::ssize(allowed);
  const int64_t degrees = polynomials.size() / lags;
  const Buffer<double> series(degrees * width);
  primitives<double>().multiply({degrees,
                                 lags,
                                 width,
                                 {polynomials.data(), lags},
                                 {responses, width},
                                 {series.data(), width}});
  const Buffer<double> missed(lags * width);
  std::transform(responses, responses + missed.size(), missed.data(), std::negate{});
  primitives<double>().multiply({.rows = lags,
                                 .depth = degrees,
                                 .columns = width,
                                 .left = {polynomials.data(), lags},
                                 .right = {series.data(), width},
                                 .out = {missed.data(), width},
                                 .accumulate = true,
                                 .left_transposed = true});
  std::vector<double> errors(width);
  add_squares(lags, missed.data(), errors);
  int64_t count = degrees + 1;  // until one fewer is too few
  while (count > 0 && std::ranges::equal(errors, allowed, std::less_equal{})) {
    if (--count > 0) add_squares(1, series + (count - 1) * width, errors);
  }
  const bool is_dense = count > degrees || count * (lags + width) >= lags * width;
  if (is_dense) count = lags;
  Buffer<T> rows(count * width);
  std::copy_n(is_dense ? responses : series.data(), rows.size(), rows.data());
  return {is_dense, count, std::move(rows)};
}

}  // namespace

template <typename T>
LagPolynomials<T>::LagPolynomials(int64_t size) {
  const int64_t width = round_up(size, kPad);
  for (int block = 0; block < kLagBlocks; ++block) {
    const int64_t lags = lags_of_block(block);
    exact.at(block) =
        orthonormal_polynomials(lags, std::min<int64_t>(lags * width / (lags + width), 128));
    values.at(block) = rounded<T>(exact.at(block));
  }
}

template <typename T>
CompressedResponses<T>::CompressedResponses(const double* A, const double* B, int64_t size,
                                            const LagPolynomials<T>& polynomials)
    : width(round_up(size, kPad)) {
  constexpr int64_t kLags = kLagEdges.back();
  Doubling doubling(A, B, size, kLags);
  triangular = doubling.triangular;
  while (doubling.span < lags_of_block(kLagBlocks - 1)) doubling.advance();
  ageing = split_diagonal<T>(doubling.power, width);
  doubling.advance();
  const Buffer<double> responses(kLags * width);  // by lag
  primitives<double>().gather(kLags, width, {doubling.responses + (kLags - 1) * width, -width, 1},
                              {responses.data(), width});

  // A fit may miss a state's response by as much as rounding would. The table itself has a few
  // units of float64's rounding.
  const double tolerance = std::max<double>(std::numeric_limits<T>::epsilon(), 1e-14);
  std::vector<double> allowed(width);
  add_squares(kLags, responses.data(), allowed);
  for (double& each : allowed) each *= tolerance * tolerance;
  for (int block = 0; block < kLagBlocks; ++block) {
    blocks.at(block) = compress<T>(responses + kLagEdges.at(block) * width, lags_of_block(block),
                                   polynomials.exact.at(block), allowed);
  }
}

template <typename T>
int64_t CompressedResponses<T>::bytes() const {
  int64_t rows = 2 * width;
  for (const Block& block : blocks) rows += block.count;
  return rows * width * static_cast<int64_t>(sizeof(T));
}

template struct LagPolynomials<float>;
template struct LagPolynomials<double>;
template struct CompressedResponses<float>;
template struct CompressedResponses<double>;

}  // namespace lagssm::cpu
