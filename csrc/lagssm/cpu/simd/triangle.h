// A product with a triangular matrix that is never stored: a recurrence makes each column from the
// one after it.
#pragma once

#include "lagssm/cpu/simd/vector.h"

namespace lagssm::cpu::LAGSSM_ISA {

inline constexpr int kTriangleVectors = kRegisters / 8;
inline constexpr int kTriangleStates = 4;

template <typename T, int Height, int Width>
struct TriangleTile {
  Vec<T> entries[Width];
  Vec<T> slopes[Width];
  Vec<T> sums[Height][Width];
  const T* weights;
  const T* inputs;

  /// One column, for the vectors of rows from First on.
  template <int First>
  LAGSSM_INLINE void add_column(int64_t width, Vec<T> scale) {
    weights -= 2 * width;
    --inputs;
    LAGSSM_UNROLL for (int h = 0; h < Height; ++h) {
      const Vec<T> input = splat(inputs[h * width]);
      LAGSSM_UNROLL for (int v = First; v < Width; ++v) sums[h][v] =
          add_product<T>(sums[h][v], entries[v], input);
    }
    LAGSSM_UNROLL for (int v = First; v < Width; ++v) {
      slopes[v] += scale * load(weights + 2 * v * kLanes<T>) * entries[v];
      entries[v] += load(weights + (2 * v + 1) * kLanes<T>) * slopes[v];
    }
  }

  /// The columns in which rows begin: each brings in one more lane.
  template <int Stair>
  LAGSSM_INLINE void add_stairs(int64_t width, Vec<T> scale, const T* firsts) {
    static constexpr auto kOneHot = [] {
      struct {
        T values[2 * kLanes<T>]{};
      } lanes;
      lanes.values[kLanes<T> - 1] = 1;
      return lanes;
    }();
    const Vec<T> first = load(firsts + Stair * kLanes<T>);
    _Pragma("GCC unroll 4") for (int i = 0; i < kLanes<T>; ++i) {
      entries[Stair] += first * load(kOneHot.values + i);
      add_column<Stair>(width, scale);
    }
    if constexpr (Stair > 0) add_stairs<Stair - 1>(width, scale, firsts);
  }
};

template <typename T, int Height, int Width>
__attribute__((noinline)) void triangle_tile(const LegsChange<T>& step, const T* firsts,
                                             const T* inputs, int64_t row, T* out) {
  const int64_t width = step.width;
  const int64_t end = row + Width * kLanes<T>;
  const Vec<T> scale = splat(static_cast<T>(step.gap / step.shrink));
  TriangleTile<T, Height, Width> tile{
      {}, {}, {}, step.weights + 2 * (end * width + row), inputs + end};
  tile.template add_stairs<Width - 1>(width, scale, firsts + row);
  LAGSSM_ROLLED for (int64_t left = row; left > 0; --left)
      tile.template add_column<0>(width, scale);
  LAGSSM_UNROLL for (int i = 0; i < Height * Width; ++i)
      store(out + i / Width * (width + kPad) + row + i % Width * kLanes<T>,
            tile.sums[i / Width][i % Width]);
}

/// Calls body(n) for each vector of doubles in a row.
template <typename Body>
LAGSSM_INLINE inline void along(int64_t width, const Body& body) {
  for (int64_t first = 0; first < width; first += kPad) {
    LAGSSM_UNROLL for (int64_t n = 0; n < kPad; n += kLanes<double>) body(first + n);
  }
}

/// base, base^2, base^3, ...
template <int Block = 1>
LAGSSM_INLINE inline Vec<double> first_powers(Vec<double> powers, double base) {
  if constexpr (Block == kLanes<double>) {
    return powers;
  } else {
    constexpr auto kPick = [](int lane, int lanes) {
      return (lane & Block) != 0 ? lane : lanes + lane;
    };
    return first_powers<2 * Block>(powers * shuffle<double, kPick>(splat(base), splat(1.0)),
                                   base * base);
  }
}

template <typename T>
void legs_change(const LegsChange<T>& step) {
  const int64_t width = step.width;
  const double shrink = step.shrink;
  const double* const norms = step.norms;
  double* const powers = step.powers;  // shrink^(n + 1), less 1
  T* const firsts = step.scratch;
  T* const inputs = firsts + width;
  T* const sums = inputs + kTriangleStates * width + kPad;  // of row n at n - 1, after a zero

  Vec<double> power = first_powers(splat(shrink), shrink);
  const double factor = power[kLanes<double> - 1];
  along(width, [&](int64_t n) LAGSSM_INLINE {
    store(powers + n, power - 1);
    store_narrowed(firsts + n, -step.gap * load(norms + n + 1) * power);
    power *= factor;
  });

  for (int64_t first = 0; first < step.rows; first += kTriangleStates) {
    const int64_t count = least(kTriangleStates, step.rows - first);
    for (int64_t h = 0; h < count; ++h) {
      const double* const state = step.states + (first + h) * width;
      T* const own = inputs + h * width;
      along(width, [&](int64_t n) LAGSSM_INLINE {
        store_narrowed(own + n, load(norms + n) * load(state + n));
      });
    }
    with_constant<kTriangleStates>(count, [&](auto height) {
      for (int64_t row = 0; row < width; row += kTriangleVectors * kLanes<T>) {
        with_constant<kTriangleVectors>((width - row) / kLanes<T>, [&](auto vectors) {
          triangle_tile<T, decltype(height)::value, decltype(vectors)::value>(step, firsts, inputs,
                                                                              row, sums);
        });
      }
    });
    for (int64_t h = 0; h < count; ++h) {
      const double* const state = step.states + (first + h) * width;
      double* const change = step.changes + (first + h) * width;
      const T* const below = sums + h * (width + kPad) - 1;
      along(width, [&](int64_t n) LAGSSM_INLINE {
        store(change + n, load(powers + n) * load(state + n) + load_widened(below + n));
      });
    }
  }
}

}  // namespace lagssm::cpu::LAGSSM_ISA
