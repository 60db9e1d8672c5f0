// The loops that stream_primitives.h describes.
#pragma once

#include "lagssm/cpu/simd/activations.h"
#include "lagssm/cpu/simd/part_vector.h"

namespace lagssm::cpu::LAGSSM_ISA {

/// The next two lags, for those outputs that reach back so far. The first has `left` lags to go.
template <typename T, int Count>
LAGSSM_INLINE inline void add_lags(int left, const T*& tap, const T*& input,
                                   Vec<T> (&sums)[2][Count]) {
  LAGSSM_UNROLL for (int odd = 0; odd < 2; ++odd, tap += kLanes<T>, input -= kLanes<T>) {
    LAGSSM_UNROLL for (int r = 0; r < Count; ++r) {
      if (odd < left + r)
        sums[odd][r] = add_product<T>(sums[odd][r], load(tap), load(input + r * kLanes<T>));
    }
  }
}

/// The outputs at `Count` times from `t` on. Each adds its terms in an order that does not depend
/// on `Count`, so that where the input is cut changes no bit: even and odd lags apart, shortest
/// first.
template <int Count, typename T>
LAGSSM_INLINE inline void respond_at(const Response<T>& response, int64_t t) {
  constexpr int64_t kStep = kLanes<T>;
  const T* tap = response.taps;
  const T* input = response.recent + t * kStep;
  Vec<T> sums[2][Count];
  LAGSSM_UNROLL for (int r = 0; r < Count; ++r) {
    sums[0][r] = load(response.ahead + (t + r) * kStep);
    sums[1][r] = Vec<T>{};
  }
  LAGSSM_ROLLED for (int64_t pair = 0; pair < (t + 1) / 2; ++pair) add_lags(2, tap, input, sums);
  if (t % 2 == 0) {
    LAGSSM_UNROLL for (int left = 1; left + Count > 1; left -= 2) add_lags(left, tap, input, sums);
  } else {
    LAGSSM_UNROLL for (int left = 0; left + Count > 1; left -= 2) add_lags(left, tap, input, sums);
  }
  LAGSSM_UNROLL for (int r = 0; r < Count; ++r) {
    store(response.outputs.data + (t - response.begin + r) * response.outputs.stride,
          sums[0][r] + sums[1][r]);
  }
}

template <typename T>
void respond(const Response<T>& response) {
  constexpr int kTogether = 4;
  for (int64_t t = response.begin; t < response.end; ++t) {
    store(response.recent + t * kLanes<T>,
          load(response.inputs.data + (t - response.begin) * response.inputs.stride));
  }
  int64_t t = response.begin;
  for (; t + kTogether <= response.end; t += kTogether) respond_at<kTogether>(response, t);
  for (; t < response.end; ++t) respond_at<1>(response, t);
}

template <typename T>
void spill(int64_t chunk, const T* taps, const T* inputs, T* ahead) {
  constexpr int kTogether = 8;
  constexpr int64_t kStep = kLanes<T>;
  for (int64_t j = 0; j < chunk; j += kTogether, ahead += kTogether * kStep) {
    Vec<T> sums[kTogether];
    LAGSSM_UNROLL for (int r = 0; r < kTogether; ++r) sums[r] = load(ahead + r * kStep);
    const T* tap = taps + (chunk + j) * kStep;
    LAGSSM_ROLLED for (int64_t i = 0; i < chunk; ++i, tap = opaque(tap - kStep)) {
      const Vec<T> input = load(inputs + i * kStep);
      LAGSSM_UNROLL for (int r = 0; r < kTogether; ++r) sums[r] += load(tap + r * kStep) * input;
    }
    LAGSSM_UNROLL for (int r = 0; r < kTogether; ++r) store(ahead + r * kStep, sums[r]);
  }
}

template <typename T>
void accumulate(int64_t rows, int64_t width, const T* diagonal, const T* changes, T* high, T* low) {
  for (int64_t start = 0; start < rows * width; start += width) {
    for (int64_t n = 0; n < width; n += kLanes<T>) {
      const Vec<T> kept = load(diagonal + n) * load(high + start + n);
      const Vec<T> change = load(diagonal + n) * load(low + start + n) + load(changes + start + n);
      const Vec<T> sum = kept + change;
      store(high + start + n, sum);
      store(low + start + n, change - (sum - kept));
    }
  }
}

template <typename T>
void normalize(const Normalization<T>& norm, int64_t rows, const T* x, T* out) {
  const auto [channels, width, weight, bias, epsilon] = norm;
  const int64_t last = (channels - 1) / kLanes<T> * kLanes<T>;
  Vec<T> present{};
  for (int64_t lane = 0; lane < channels - last; ++lane) present[lane] = 1;
  const T share = T(1) / static_cast<T>(channels);
  for (int64_t row = 0; row < rows; ++row, x += width, out += width) {
    Vec<T> sums = load(x + last);
    for (int64_t h = 0; h < last; h += kLanes<T>) sums += load(x + h);
    const T mean = share * sum_of_lanes<T>(sums);
    sums = present * (load(x + last) - mean);
    sums *= sums;
    for (int64_t h = 0; h < last; h += kLanes<T>)
      sums += (load(x + h) - mean) * (load(x + h) - mean);
    const T scale = 1 / static_cast<T>(__builtin_sqrt(share * sum_of_lanes<T>(sums) + epsilon));
    for (int64_t h = 0; h < width; h += kLanes<T>)
      store(out + h, (load(x + h) - mean) * scale * load(weight + h) + load(bias + h));
  }
}

template <typename T>
void gelu(int64_t count, T* values) {
  for (int64_t i = 0; i < count; i += kLanes<T>)
    store(values + i, load(values + i) * normal_share(load(values + i)));
}

template <typename T, typename Function>
LAGSSM_INLINE inline void apply_each(int64_t count, const T* from, T* to,
                                     const Function& function) {
  int64_t i = 0;
  for (; i + kLanes<T> <= count; i += kLanes<T>) store(to + i, function(load(from + i)));
  const FirstLanes<T> rest(count - i);
  if (i < count) rest.store(to + i, function(rest.load(from + i)));
}

template <typename T>
void apply_tanh(int64_t count, const T* from, T* to) {
  apply_each(count, from, to, [](Vec<T> x) LAGSSM_INLINE { return tanh(x); });
}

template <typename T>
void apply_exp(int64_t count, const T* from, T* to) {
  apply_each(count, from, to,
             [](Vec<T> x) LAGSSM_INLINE { return decay(-at_most(x, kLargestLogStep)); });
}

template <int Height, int Width, typename T>
LAGSSM_INLINE inline void map_tile(const LinearMap<T>& map, int64_t row, int64_t column) {
  const int64_t width = map.width;
  const int64_t stride = map.in.stride;
  const T* in = map.in.data + row * stride;
  const T* weight = map.weight + column;
  T* const out = map.out + row * width + column;
  Vec<T> sums[Height][Width];
  LAGSSM_UNROLL for (int i = 0; i < Height * Width; ++i) sums[i / Width][i % Width] =
      load(map.bias + column + i % Width * kLanes<T>);
  const int64_t step = map.in_step;
  LAGSSM_ROLLED for (int64_t k = 0, left = map.depth; left > 0;
                     --left, k += step, weight += width) {
    LAGSSM_UNROLL for (int i = 0; i < Height * Width; ++i) {
      sums[i / Width][i % Width] +=
          in[i / Width * stride + k] * load(weight + i % Width * kLanes<T>);
    }
  }
  const T* const onto = map.onto != nullptr ? map.onto + row * width + column : nullptr;
  LAGSSM_UNROLL for (int i = 0; i < Height * Width; ++i) {
    const int64_t at = i / Width * width + i % Width * kLanes<T>;
    store(out + at, onto != nullptr ? load(onto + at) + sums[i / Width][i % Width]
                                    : sums[i / Width][i % Width]);
  }
}

/// All columns of `Height` rows, in tiles of `Width` vectors and then narrower ones.
template <int Height, int Width, typename T>
LAGSSM_INLINE inline void map_rows(const LinearMap<T>& map, int64_t row, int64_t column = 0) {
  for (; column + Width * kLanes<T> <= map.width; column += Width * kLanes<T>)
    map_tile<Height, Width>(map, row, column);
  if constexpr (Width > 1) map_rows<Height, Width / 2>(map, row, column);
}

template <typename T>
void apply_map(const LinearMap<T>& map) {
  int64_t row = 0;
  if constexpr (!kFavoursSize) {
    for (; map.width == kLanes<T> && row + 8 <= map.rows; row += 8) map_tile<8, 1>(map, row, 0);
    for (; map.width == 3 * kLanes<T> && row + 4 <= map.rows; row += 4) map_tile<4, 3>(map, row, 0);
    for (; row + 4 <= map.rows; row += 4) map_rows<4, kRegisters / 8>(map, row);
    for (; row + 2 <= map.rows; row += 2) map_rows<2, 4>(map, row);
  }
  for (; row < map.rows; ++row) map_rows<1, 8>(map, row);
}

template <int Height, typename T>
LAGSSM_INLINE inline void dot_rows(const LinearMap<T>& map, int64_t row) {
  const T* const in = map.in.data + row * map.in.stride;
  Vec<T> sums[Height];
  LAGSSM_UNROLL for (Vec<T>& sum : sums) sum = Vec<T>{};
  LAGSSM_ROLLED for (int64_t k = 0; k < map.depth; k += kLanes<T>) {
    LAGSSM_UNROLL for (int r = 0; r < Height; ++r) sums[r] +=
        load(in + r * map.in.stride + k) * load(map.weight + k);
  }
  LAGSSM_UNROLL for (int r = 0; r < Height; ++r) map.out[row + r] =
      *map.bias + sum_of_lanes<T>(sums[r]);
}

template <typename T>
void map_to_one(const LinearMap<T>& map) {
  int64_t row = 0;
  for (; row + 8 <= map.rows; row += 8) dot_rows<8>(map, row);
  for (; row < map.rows; ++row) dot_rows<1>(map, row);
}

template <typename T>
void add_gated(int64_t rows, int64_t width, const T* mixed, T* x) {
  for (int64_t row = 0; row < rows; ++row, mixed += 2 * width, x += width) {
    for (int64_t h = 0; h < width; h += kLanes<T>) {
      const Vec<T> open = sigmoid(load(mixed + width + h));
      store(x + h, load(x + h) + load(mixed + h) * open);
    }
  }
}

}  // namespace lagssm::cpu::LAGSSM_ISA
