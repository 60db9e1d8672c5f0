// Copies between strided matrices, with vector paths for the layouts that tensors usually have.
#pragma once

#include "lagssm/cpu/simd/vector.h"

namespace lagssm::cpu::CPU_CAPABILITY {

/// Transposes a square of vectors by perfect shuffles, one round per bit of the lane index.
template <typename T>
LAGSSM_INLINE inline void transpose_square(const T* from, int64_t from_stride, T* to,
                                           int64_t to_stride) {
  constexpr int kSide = kLanes<T>;
  Vec<T> rows[kSide];
  unroll<0, kSide>([&](auto i) LAGSSM_INLINE { rows[i] = Vec<T>::loadu(from + i * from_stride); });
  unroll<0, __builtin_ctz(kSide)>([&](auto) LAGSSM_INLINE {
    Vec<T> mixed[kSide];
    unroll<0, kSide / 2>([&](auto i) LAGSSM_INLINE {
      const auto [low, high] = at::vec::interleave2(rows[i], rows[i + kSide / 2]);
      mixed[2 * i] = low;
      mixed[2 * i + 1] = high;
    });
    unroll<0, kSide>([&](auto i) LAGSSM_INLINE { rows[i] = mixed[i]; });
  });
  unroll<0, kSide>([&](auto i) LAGSSM_INLINE { rows[i].store(to + i * to_stride); });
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

template <typename T>
void gather(int64_t rows, int64_t columns, Strided<const T> from, Rows<T> to) {
  constexpr int64_t kStep = kLanes<T>;
  const int64_t whole = columns / kStep * kStep;
  const auto each_vector = [&](const auto& load) LAGSSM_INLINE {
    for (int64_t row = 0; row < rows; ++row) {
      for (int64_t column = 0; column < whole; column += kStep) {
        load(from.data + row * from.row_stride, column).store(to.data + row * to.stride + column);
      }
    }
  };
  int64_t done = rows;
  if (from.column_stride == 1) {
    each_vector([](const T* row, int64_t column) { return Vec<T>::loadu(row + column); });
  } else if (from.column_stride == -1) {
    each_vector([](const T* row, int64_t column) {
      return at::vec::flip(Vec<T>::loadu(row - column - (kLanes<T> - 1)));
    });
  } else if (from.column_stride == 0) {  // the gradient of a sum
    each_vector([](const T* row, int64_t) { return Vec<T>(*row); });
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

}  // namespace lagssm::cpu::CPU_CAPABILITY
