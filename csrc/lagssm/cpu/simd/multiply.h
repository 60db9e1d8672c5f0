// Small matrix products, a register tile at a time.
#pragma once

#include "lagssm/cpu/simd/vector.h"

namespace lagssm::cpu::CPU_CAPABILITY {

inline constexpr int kTileVectors = kRegisters / 8;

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

template <typename T, int Height, int Width>
__attribute__((noinline)) void multiply_tile(const Product<T>& p, int64_t row, int64_t column) {
  constexpr int64_t kStep = kLanes<T>;
  // A small tile has too few independent sums to hide their latency, so odd k get their own.
  constexpr int kSets = Height * Width <= 6 ? 2 : 1;
  Vec<T> sums[kSets][Height][Width];
  const auto each_sum = [&](const auto& body) LAGSSM_INLINE {
    unroll<0, Height>([&](auto r) LAGSSM_INLINE {
      unroll<0, Width>([&](auto v) LAGSSM_INLINE { body(r, v); });
    });
  };
  each_sum([&](auto r, auto v) LAGSSM_INLINE {
 sums[0][r][v] = Vec<T>(0);
 sums[kSets - 1][r][v] = Vec<T>(0); });

  const int64_t first = p.shape == Shape::lower ? column : 0;
  const int64_t left_stride = p.left.stride;
  const int64_t left_step = p.left_step;
  const int64_t right_stride = p.right.stride;
  const T* left = p.left.data + row * left_stride + first * left_step;
  const T* right = p.right.data + first * right_stride + column;

  // One k, for the vectors [begin, end) of the tile.
  const auto step = [&](auto set, auto begin, auto end) LAGSSM_INLINE {
    constexpr int kBegin = decltype(begin)::value;
    constexpr int kEnd = decltype(end)::value;
    Vec<T> factors[Width];
    unroll<kBegin, kEnd>([&](auto v) LAGSSM_INLINE { factors[v] = Vec<T>::loadu(right + v * kStep); });
    unroll<0, Height>([&](auto r) LAGSSM_INLINE {
      const Vec<T> scalar(left[r * left_stride]);
      unroll<kBegin, kEnd>([&](auto v) LAGSSM_INLINE {
        sums[set][r][v] = at::vec::fmadd(scalar, factors[v], sums[set][r][v]);
      });
    });
    left += left_step;
    right += right_stride;
  };
  const auto stair = [&](auto begin, auto end) LAGSSM_INLINE {
#pragma GCC unroll 1
    for (int64_t k = 0; k < kStep; k += 2) {
      step(Constant<0>{}, begin, end);
      step(Constant<kSets - 1>{}, begin, end);
    }
  };

  int64_t full = p.shape == Shape::upper ? column + kStep : p.depth;
  if (p.shape == Shape::lower) {
    unroll<1, Width>([&](auto end) LAGSSM_INLINE { stair(Constant<0>{}, end); });
    full -= column + (Width - 1) * kStep;
  }
  Prefetch::Run lines = take_lines(p.prefetch, full / 2, right);
  for (; full >= 2; full -= 2) {
    // NOLINTNEXTLINE(performance-no-int-to-ptr): it may run past the array, as a pointer may not
    __builtin_prefetch(reinterpret_cast<const void*>(lines.address), 0, 2);
    lines.address += lines.stride;
    step(Constant<0>{}, Constant<0>{}, Constant<Width>{});
    step(Constant<kSets - 1>{}, Constant<0>{}, Constant<Width>{});
  }
  if (full == 1) step(Constant<0>{}, Constant<0>{}, Constant<Width>{});
  if (p.shape == Shape::upper) {
    unroll<1, Width>([&](auto begin) LAGSSM_INLINE { stair(begin, Constant<Width>{}); });
  }

  const int64_t out_stride = p.out.stride;
  T* const out = p.out.data + row * out_stride + column;
  if constexpr (kSets == 2) {
    each_sum([&](auto r, auto v) LAGSSM_INLINE { sums[0][r][v] += sums[1][r][v]; });
  }
  if (p.accumulate) {
    each_sum([&](auto r, auto v) LAGSSM_INLINE {
      sums[0][r][v] += Vec<T>::loadu(out + r * out_stride + v * kStep);
    });
  }
  // Last, so that the small terms are summed before they meet the large one.
  if (p.diagonal != nullptr) {
    const T* const own = p.left.data + row * left_stride + column;
    each_sum([&](auto r, auto v) LAGSSM_INLINE {
      sums[0][r][v] = at::vec::fmadd(Vec<T>::loadu(p.diagonal + column + v * kStep),
                                     Vec<T>::loadu(own + r * left_stride + v * kStep), sums[0][r][v]);
    });
  }
  each_sum([&](auto r, auto v) LAGSSM_INLINE { sums[0][r][v].store(out + r * out_stride + v * kStep); });
}

template <typename T>
void multiply(const Product<T>& p) {
  for (int64_t column = 0; column < p.columns;) {
    // Five vectors go as 3 + 2, and eight rows as 4 + 4: a thin last tile would be slow.
    const int64_t remaining = (p.columns - column) / kLanes<T>;
    const int64_t vectors = remaining == 5 ? least(3, kTileVectors) : least(remaining, kTileVectors);
    with_constant<kTileVectors>(vectors, [&](auto width) {
      constexpr int kWidth = decltype(width)::value;
      constexpr int kHeight = kRegisters == 8 ? 4 : (kWidth == 1 ? 8 : 6);
      for (int64_t row = 0; row < p.rows;) {
        const int64_t left = p.rows - row;
        const int64_t rows = left <= kHeight ? left : least(kHeight, (left + 1) / 2);
        with_constant<kHeight>(rows, [&](auto height) {
          multiply_tile<T, decltype(height)::value, kWidth>(p, row, column);
        });
        row += rows;
      }
    });
    column += vectors * kLanes<T>;
  }
}

/// Lane i of the result is the sum of the lanes of parts[i].
template <typename T, int Count>
LAGSSM_INLINE inline Vec<T> sum_each(Vec<T>* parts) {
  if constexpr (Count == 1) {
    return parts[0];
  } else {
    unroll<0, Count / 2>([&](auto i) LAGSSM_INLINE {
      const auto [low, high] = at::vec::interleave2(parts[i], parts[i + Count / 2]);
      parts[i] = low + high;
    });
    return sum_each<T, Count / 2>(parts);
  }
}

template <typename T, int Height>
void multiply_transposed_tile(const Product<T>& p, int64_t row, int64_t column) {
  constexpr int kWidth = kLanes<T>;
  const int64_t columns = least(kWidth, p.columns - column);
  Vec<T> sums[Height][kWidth];
  const T* right[kWidth];
  unroll<0, kWidth>([&](auto c) LAGSSM_INLINE {
    right[c] = p.right.data + (column + least(c, columns - 1)) * p.right.stride;
    unroll<0, Height>([&](auto r) LAGSSM_INLINE { sums[r][c] = Vec<T>(0); });
  });
  const auto step = [&](int64_t k, const auto& load) LAGSSM_INLINE {
    Vec<T> left[Height];
    unroll<0, Height>([&](auto r) LAGSSM_INLINE { left[r] = load(p.left.data + (row + r) * p.left.stride + k); });
    unroll<0, kWidth>([&](auto c) LAGSSM_INLINE {
      const Vec<T> factor = load(right[c] + k);
      unroll<0, Height>([&](auto r) LAGSSM_INLINE { sums[r][c] = at::vec::fmadd(left[r], factor, sums[r][c]); });
    });
  };
  int64_t k = 0;
  for (; k + kWidth <= p.depth; k += kWidth) {
    step(k, [](const T* from) LAGSSM_INLINE { return Vec<T>::loadu(from); });
  }
  if (k < p.depth) {
    step(k, [&](const T* from) LAGSSM_INLINE { return Vec<T>::loadu(from, p.depth - k); });
  }
  unroll<0, Height>([&](auto r) LAGSSM_INLINE {
    sum_each<T, kWidth>(sums[r]).store(p.out.data + (row + r) * p.out.stride + column, columns);
  });
}

template <typename T>
void multiply_transposed(const Product<T>& p) {
  constexpr int kHeight = kRegisters >= 4 * kLanes<T> ? 3 : 1;
  for (int64_t column = 0; column < p.columns; column += kLanes<T>) {
    for (int64_t row = 0; row < p.rows; row += kHeight) {
      with_constant<kHeight>(p.rows - row, [&](auto height) {
        multiply_transposed_tile<T, decltype(height)::value>(p, row, column);
      });
    }
  }
}

}  // namespace lagssm::cpu::CPU_CAPABILITY
