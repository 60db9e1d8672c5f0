// Products whose right factor is stored by columns, as sums along vectors.
#pragma once

#include "lagssm/cpu/simd/part_vector.h"

namespace lagssm::cpu::LAGSSM_ISA {

/// Lane i of the result is the sum of the lanes of parts[i].
template <typename T, int Block = 1>
LAGSSM_INLINE inline Vec<T> sum_each(Vec<T> (&parts)[kLanes<T>]) {
  if constexpr (Block == kLanes<T>) {
    return parts[0];
  } else {
    LAGSSM_UNROLL for (int i = 0; i < kLanes<T> / Block / 2; ++i) {
      parts[i] = shuffle<T, even_blocks<Block>>(parts[2 * i], parts[2 * i + 1]) +
                 shuffle<T, odd_blocks<Block>>(parts[2 * i], parts[2 * i + 1]);
    }
    return sum_each<T, 2 * Block>(parts);
  }
}

/// One vector of columns, over the whole vectors of k below `depth` and the last, partial one.
template <typename T, int Height>
__attribute__((noinline)) void multiply_transposed_tile(const Product<T>& p, int64_t row,
                                                        int64_t column, int64_t depth) {
  constexpr int kWidth = kLanes<T>;
  const int64_t left_stride = p.left.stride;
  const int64_t right_stride = p.right.stride;
  const T* left = p.left.data + row * left_stride;
  const T* right = p.right.data + column * right_stride;
  Vec<T> sums[Height][kWidth];
  LAGSSM_UNROLL for (int i = 0; i < Height * kWidth; ++i) sums[i / kWidth][i % kWidth] = Vec<T>{};
  for (int64_t k = 0; k < depth; k += kWidth) {
    Vec<T> lefts[Height];
    LAGSSM_UNROLL for (int r = 0; r < Height; ++r) lefts[r] = load(left + r * left_stride + k);
    LAGSSM_UNROLL for (int c = 0; c < kWidth; ++c) {
      const Vec<T> factor = load(right + c * right_stride + k);
      LAGSSM_UNROLL for (int r = 0; r < Height; ++r) sums[r][c] =
          add_product<T>(sums[r][c], lefts[r], factor);
    }
  }
  if (const int64_t rest = p.depth % kWidth; rest > 0) {
    const FirstLanes<T> part(rest);
    const int64_t k = p.depth - rest;
    LAGSSM_UNROLL for (int i = 0; i < Height * kWidth; ++i) {
      const int r = i / kWidth;
      const int c = i % kWidth;
      sums[r][c] += part.load(left + r * left_stride + k) * part.load(right + c * right_stride + k);
    }
  }
  LAGSSM_UNROLL for (int r = 0; r < Height; ++r) {
    store(p.out.data + (row + r) * p.out.stride + column, sum_each<T>(sums[r]));
  }
}

/// Whether a square of a vector's worth of rows is all zero bits.
template <typename T>
bool is_zero_square(const T* rows, int64_t stride) {
  Vec<uint64_t> any{};
  LAGSSM_UNROLL for (int r = 0; r < kLanes<T>; ++r) any |=
      reinterpret_cast<Vec<uint64_t>>(load(rows + r * stride));
  uint64_t bits = 0;
  LAGSSM_UNROLL for (int lane = 0; lane < kLanes<uint64_t>; ++lane) bits |= any[lane];
  return bits == 0;
}

/// For fewer columns than a vector has lanes.
template <typename T>
void multiply_transposed_narrow(const Product<T>& p) {
  for (int64_t row = 0; row < p.rows; ++row) {
    for (int64_t column = 0; column < p.columns; ++column) {
      Vec<T> sums{};
      for (int64_t k = 0; k < p.depth; k += kLanes<T>) {
        const FirstLanes<T> part(least(kLanes<T>, p.depth - k));
        sums += part.load(p.left.data + row * p.left.stride + k) *
                part.load(p.right.data + column * p.right.stride + k);
      }
      p.out.data[row * p.out.stride + column] = sum_of_lanes<T>(sums);
    }
  }
}

template <typename T>
void multiply_transposed(const Product<T>& p) {
  constexpr int kHeight = kRegisters >= 4 * kLanes<T> ? 3 : 1;
  if (p.columns < kLanes<T>) return multiply_transposed_narrow(p);
  const int64_t depth = p.depth / kLanes<T> * kLanes<T>;
  for (int64_t next = 0; next < p.columns; next += kLanes<T>) {
    const int64_t column = least(next, p.columns - kLanes<T>);  // the last tile may overlap
    const T* const right = p.right.data + column * p.right.stride;
    int64_t used = depth;  // a triangular factor ends early
    while (used > 0 && is_zero_square(right + used - kLanes<T>, p.right.stride)) used -= kLanes<T>;
    for (int64_t row = 0; row < p.rows;) {
      const int64_t rows = least(kHeight, p.rows - row == 4 ? 2 : p.rows - row);  // not 3 + 1
      with_constant<kHeight>(rows, [&](auto height) {
        multiply_transposed_tile<T, decltype(height)::value>(p, row, column, used);
      });
      row += rows;
    }
  }
}

}  // namespace lagssm::cpu::LAGSSM_ISA
