// Copies between strided matrices, with vector paths for the layouts that tensors usually have.
#pragma once

#include "lagssm/cpu/simd/part_vector.h"

namespace lagssm::cpu::LAGSSM_ISA {

/// Transposes a square whose entries are Width lanes each, by swapping off-diagonal blocks of 1, 2,
/// 4, ... entries.
template <typename T, int Width = 1, int Block = 1>
LAGSSM_INLINE inline void swap_blocks(Vec<T> (&rows)[kLanes<T> / Width]) {
  if constexpr (Block * Width < kLanes<T>) {
    LAGSSM_UNROLL for (int pair = 0; pair < kLanes<T> / Width / 2; ++pair) {
      const int i = pair / Block * Block + pair;
      const Vec<T> upper = rows[i];
      rows[i] = shuffle<T, even_blocks<Block * Width>>(upper, rows[i + Block]);
      rows[i + Block] = shuffle<T, odd_blocks<Block * Width>>(upper, rows[i + Block]);
    }
    swap_blocks<T, Width, 2 * Block>(rows);
  }
}

template <typename T, int Width = 1>
void interleave(const Strands<const T>& from, Rows<T> to) {
  constexpr int kCount = kLanes<T> / Width;
  if constexpr (kCount > 2) {
    if (from.width > Width) return interleave<T, 2 * Width>(from, to);
  }
  for (int64_t t = 0, samples = from.samples; t < samples; t += kCount) {
    Vec<T> rows[kCount];
    LAGSSM_UNROLL for (int i = 0; i < kCount; ++i) rows[i] =
        from.data[i] ? load(from.data[i] + t * Width) : Vec<T>{};
    swap_blocks<T, Width>(rows);
    LAGSSM_UNROLL for (int i = 0; i < kCount; ++i) store(to.data + (t + i) * to.stride, rows[i]);
  }
}

template <typename T, int Width = 1>
void deinterleave(Rows<const T> from, const Strands<T>& to) {
  constexpr int kCount = kLanes<T> / Width;
  if constexpr (kCount > 2) {
    if (to.width > Width) return deinterleave<T, 2 * Width>(from, to);
  }
  for (int64_t t = 0, samples = to.samples; t < samples; t += kCount) {
    Vec<T> rows[kCount];
    LAGSSM_UNROLL for (int i = 0; i < kCount; ++i) rows[i] =
        load(from.data + (t + i) * from.stride);
    swap_blocks<T, Width>(rows);
    LAGSSM_UNROLL for (int i = 0; i < kCount; ++i) {
      if (to.data[i]) store(to.data[i] + t * Width, rows[i]);
    }
  }
}

template <typename T>
LAGSSM_INLINE inline void transpose_square(const T* from, int64_t from_stride, T* to,
                                           int64_t to_stride) {
  Vec<T> rows[kLanes<T>];
  LAGSSM_UNROLL for (Vec<T>& row : rows) {
    row = load(from);
    from = opaque(from + from_stride);
  }
  swap_blocks<T>(rows);
  LAGSSM_UNROLL for (const Vec<T>& row : rows) {
    store(to, row);
    to = opaque(to + to_stride);
  }
}

template <typename T>
void copy_scalars(int64_t row_begin, int64_t row_end, int64_t column_begin, int64_t column_end,
                  Strided<const T> from, Strided<T> to) {
  for (int64_t row = row_begin; row < row_end; ++row) {
    for (int64_t column = column_begin; column < column_end; ++column) {
      to.data[row * to.row_stride + column * to.column_stride] =
          from.data[row * from.row_stride + column * from.column_stride];
    }
  }
}

template <int Step, typename T>
void copy_vectors(int64_t rows, int64_t columns, Strided<const T> from, Rows<T> to) {
  for (int64_t row = 0; row < rows; ++row) {
    const T* const source = from.data + row * from.row_stride;
    T* const target = to.data + row * to.stride;
    _Pragma("GCC unroll 4") for (int64_t column = 0; column < columns; column += kLanes<T>) {
      const Vec<T> values =
          Step == 0 ? splat(*source) : load(source + (Step > 0 ? column : 1 - kLanes<T> - column));
      store(target + column, Step < 0 ? shuffle<T, reversed>(values, values) : values);
    }
  }
}

template <typename T>
void copy_narrow(int64_t rows, int64_t columns, Rows<const T> from, Rows<T> to) {
  const FirstLanes<T> part(columns);
  _Pragma("GCC unroll 4") for (int64_t row = 0; columns > 0 && row < rows; ++row)
      part.store(to.data + row * to.stride, part.load(from.data + row * from.stride));
}

template <typename T>
void gather(int64_t rows, int64_t columns, Strided<const T> from, Rows<T> to) {
  constexpr int64_t kStep = kLanes<T>;
  const int64_t whole = columns / kStep * kStep;
  int64_t done = rows;
  if (from.column_stride == 1) {
    if (whole > 0) copy_vectors<1>(rows, whole, from, to);
    return copy_narrow<T>(rows, columns - whole, {from.data + whole, from.row_stride},
                          {to.data + whole, to.stride});
  }
  if (from.column_stride == -1) {
    copy_vectors<-1>(rows, whole, from, to);
  } else if (from.column_stride == 0) {  // the gradient of a sum
    copy_vectors<0>(rows, whole, from, to);
  } else {
    done = from.row_stride == 1 ? rows / kStep * kStep : 0;
    for (int64_t column = 0; column < whole; column += kStep) {
      for (int64_t row = 0; row < done; row += kStep) {
        transpose_square(from.data + row + column * from.column_stride, from.column_stride,
                         to.data + row * to.stride + column, to.stride);
      }
    }
  }
  copy_scalars<T>(done, rows, 0, whole, from, {to.data, to.stride, 1});
  if (whole < columns) copy_scalars<T>(0, rows, whole, columns, from, {to.data, to.stride, 1});
}

template <typename T>
void scatter(int64_t rows, int64_t columns, Rows<const T> from, Strided<T> to) {
  if (to.column_stride == 1) {
    gather<T>(rows, columns, {from.data, from.stride, 1}, {to.data, to.row_stride});
  } else if (to.column_stride == -1) {
    gather<T>(rows, columns, {from.data + columns - 1, from.stride, -1},
              {to.data - (columns - 1), to.row_stride});
  } else if (to.row_stride == 1) {
    gather<T>(columns, rows, {from.data, 1, from.stride}, {to.data, to.column_stride});
  } else {
    copy_scalars<T>(0, rows, 0, columns, {from.data, from.stride, 1}, to);
  }
}

}  // namespace lagssm::cpu::LAGSSM_ISA
