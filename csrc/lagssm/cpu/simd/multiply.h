// Small matrix products, a register tile at a time.
#pragma once

#include "lagssm/cpu/simd/vector.h"

namespace lagssm::cpu::LAGSSM_ISA {

/// Wide tiles are most of the runtime's size, and it needs float64 only while it loads a model.
template <typename T>
inline constexpr bool kHasWideTiles = kHasAll || (sizeof(T) == sizeof(float) && !kFavoursSize);

/// Takes up to `lines` lines off the queue. With none left, it points at `harmless`.
inline Prefetch::Run take_lines(Prefetch* queue, int64_t lines, const void* harmless) {
  if (queue == nullptr || queue->next == queue->end) {
    return {reinterpret_cast<uintptr_t>(harmless), 0, 0};
  }
  const Prefetch::Run run = *queue->next;
  queue->next->address += lines * run.stride;
  queue->next->lines -= lines;
  if (queue->next->lines <= 0) ++queue->next;
  return run;
}

/// A small tile has too few independent sums to hide their latency, so odd k get their own.
constexpr int sets_of_sums(int height, int width) { return height * width <= 4 ? 2 : 1; }

/// Where a tile has got to in its factors. Beside a busy sibling thread, speed goes with the number
/// of instructions, so every address is one that a load can form by itself.
template <typename T, bool Transposed>
struct Cursor {
  const T* left;
  const T* left_from_3;  ///< row 3
  const T* right;
  int64_t left_stride;
  int64_t right_stride;
  Prefetch::Run lines;
};

/// Adds `Count` values of k to the vectors [Begin, End) of each row.
template <int Count, int Begin, int End, typename T, bool Transposed, int Sets, int Height,
          int Width>
LAGSSM_INLINE inline void add_steps(Cursor<T, Transposed>& at,
                                    Vec<T> (&sums)[Sets][Height][Width]) {
  if constexpr (Count > 1) {  // slowly, so that the tables' own cache misses need not queue
    fetch(at.lines.address);
    at.lines.address += at.lines.stride;
  }
  LAGSSM_UNROLL for (int k = 0; k < Count; ++k) {
    Vec<T> factors[Width];
    LAGSSM_UNROLL for (int r = 0; r < Height; ++r) {
      const T* const base = Transposed || r < 3 ? at.left : at.left_from_3;
      const Vec<T> scalar = splat(base[Transposed ? r : r % 3 * at.left_stride + k]);
      LAGSSM_UNROLL for (int v = Begin; v < End; ++v) {
        if (r == 0) factors[v] = load(at.right + v * kLanes<T>);
        sums[k % Sets][r][v] = add_product<T>(sums[k % Sets][r][v], scalar, factors[v]);
      }
    }
    if constexpr (Transposed) at.left = opaque(at.left + at.left_stride);
    at.right = opaque(at.right + at.right_stride);
  }
  if constexpr (!Transposed) {
    at.left = opaque(at.left + Count);
    if constexpr (Height > 3) at.left_from_3 = opaque(at.left_from_3 + Count);
  }
}

template <typename T>
inline constexpr int kUnroll = least(4, kLanes<T>);

/// The diagonal block of a triangular factor: each vector's worth of k has one more vector of
/// columns than the last, or one fewer.
template <Shape Half, int Stair, typename T, int Sets, int Height, int Width>
LAGSSM_INLINE inline void add_stairs(Cursor<T, false>& at, Vec<T> (&sums)[Sets][Height][Width]) {
  if constexpr (Stair < Width) {
    LAGSSM_ROLLED for (int k = 0; k < kLanes<T>; k += kUnroll<T>) {
      add_steps<kUnroll<T>, Half == Shape::upper ? Stair : 0, Half == Shape::upper ? Width : Stair>(
          at, sums);
    }
    add_stairs<Half, Stair + 1>(at, sums);
  }
}

template <typename T, int Height, int Width, bool Transposed,
          int Sets = sets_of_sums(Height, Width)>
__attribute__((noinline)) void multiply_tile(const Product<T>& p, int64_t row, int64_t column) {
  constexpr int64_t kStep = kLanes<T>;
  Vec<T> sums[Sets][Height][Width];
  LAGSSM_UNROLL for (int i = 0; i < Height * Width; ++i) {
    sums[0][i / Width][i % Width] = Vec<T>{};
    sums[Sets - 1][i / Width][i % Width] = Vec<T>{};
  }
  // The runtime meets a lower triangle only while it loads, and multiplies by its zeros too.
  const bool skips_upper_half = kHasAll && p.shape == Shape::lower;
  const int64_t first = skips_upper_half ? column : 0;
  const T* own = p.left.data + row * (Transposed ? 1 : p.left.stride);
  Cursor<T, Transposed> at{
      own + first,
      own + first + (Height > 3 && !Transposed ? 3 * p.left.stride : 0),
      p.right.data + first * p.right.stride + column,
      p.left.stride,
      p.right.stride,
      take_lines(p.prefetch,
                 (p.shape == Shape::upper ? column + Width * kStep : p.depth - first) / kUnroll<T>,
                 p.right.data)};

  int64_t full = p.shape == Shape::upper ? column + kStep : p.depth;
  if constexpr (!Transposed) {
    if (skips_upper_half) {
      add_stairs<Shape::lower, 1>(at, sums);
      full -= column + (Width - 1) * kStep;
    }
  }
  LAGSSM_ROLLED for (; full >= kUnroll<T>; full -= kUnroll<T>)
      add_steps<kUnroll<T>, 0, Width>(at, sums);
  LAGSSM_ROLLED for (; full > 0; --full) add_steps<1, 0, Width>(at, sums);
  if constexpr (!Transposed) {
    if (p.shape == Shape::upper) add_stairs<Shape::upper, 1>(at, sums);
  }

  const bool accumulate = p.accumulate;
  const T* const diagonal = p.diagonal;
  const int64_t out_stride = p.out.stride;

  T* out = p.out.data + row * out_stride + column;
  LAGSSM_UNROLL for (int r = 0; r < Height; ++r) {
    Vec<T> totals[Width];
    LAGSSM_UNROLL for (int v = 0; v < Width; ++v) {
      totals[v] = Sets == 2 ? sums[0][r][v] + sums[Sets - 1][r][v] : sums[0][r][v];
    }
    if (accumulate) {
      LAGSSM_UNROLL for (int v = 0; v < Width; ++v) totals[v] += load(out + v * kStep);
    }
    if (!Transposed &&
        diagonal != nullptr) {  // last, so that the small terms are summed before they meet it
      LAGSSM_UNROLL for (int v = 0; v < Width; ++v) {
        totals[v] += load(diagonal + column + v * kStep) * load(own + column + v * kStep);
      }
    }
    LAGSSM_UNROLL for (int v = 0; v < Width; ++v) store(out + v * kStep, totals[v]);
    own += at.left_stride;
    out += out_stride;
  }
}

/// One row is bound by reading the right factor, which wide tiles do in the order of memory.
template <typename T>
void multiply_row(const Product<T>& p) {
  constexpr int kWidest = kHasWideTiles<T> ? 8 : 1;
  for (int64_t column = 0; column < p.columns; column += kWidest * kLanes<T>) {
    with_constant<kWidest>((p.columns - column) / kLanes<T>, [&](auto width) {
      multiply_tile<T, 1, decltype(width)::value, false>(p, 0, column);
    });
  }
}

template <typename T>
void multiply(const Product<T>& p) {
  constexpr int kTileVectors = kHasWideTiles<T> ? kRegisters / 8 : 1;
  if (p.rows == 1 && !p.left_transposed) return multiply_row(p);
  for (int64_t column = 0; column < p.columns;) {
    // Five vectors go as 3 + 2, and eight rows as 4 + 4: a thin last tile would be slow.
    const int64_t remaining = (p.columns - column) / kLanes<T>;
    const int64_t vectors =
        remaining == 5 ? least(3, kTileVectors) : least(remaining, kTileVectors);
    with_constant<kTileVectors>(vectors, [&](auto width) {
      constexpr int kWidth = decltype(width)::value;
      constexpr int kHeight = 6;
      for (int64_t row = 0; row < p.rows;) {
        const int64_t left = p.rows - row;
        const int64_t rows = left <= kHeight ? left : least(kHeight, (left + 1) / 2);
        with_constant<kHeight>(rows, [&](auto height) {
          constexpr int kRows = decltype(height)::value;
          (p.left_transposed ? multiply_tile<T, kRows, kWidth, kHasAll>
                             : multiply_tile<T, kRows, kWidth, false>)(p, row, column);
        });
        row += rows;
      }
    });
    column += vectors * kLanes<T>;
  }
}

}  // namespace lagssm::cpu::LAGSSM_ISA
