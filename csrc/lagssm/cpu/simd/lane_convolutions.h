// Direct causal convolutions, of samples within a block and of each bin across blocks.
#pragma once

#include "lagssm/cpu/simd/complex.h"

namespace lagssm::cpu::LAGSSM_ISA {

inline constexpr int kOutputTile = kRegisters / 2;
inline constexpr int kInputTile = kRegisters / 4;

/// With signals and taps split into even and odd samples, three convolutions of half the length do
/// the work of four. An even output still meets no later input:
///
///   shared = (h_even + h_odd) * x_even
///   y_even = shared + h_odd * (the x_odd before - x_even)
///   y_odd  = shared + h_even * (the x_odd after - x_even)
///
/// Neighbour is 0, -1 or 1 for these three.
template <int Neighbour, typename T>
struct HalfConvolution {
  Vec<T> sums[kOutputTile];

  /// `taps` is at the lag from the first input to output `first`, and no lag below that plus
  /// LeastLag is used. Each tap is loaded once, for all the pairs that it joins.
  template <int LeastLag>
  LAGSSM_INLINE void add_inputs(const T* signal, const T* taps, int first, bool is_start) {
    Vec<T> inputs[kInputTile];
    LAGSSM_UNROLL for (int i = 0; i < kInputTile; ++i) {
      const T* const even = signal + 2 * i * kLanes<T>;
      if (Neighbour < 0 && i == 0 && is_start) {
        inputs[i] = -load(even);
      } else {
        inputs[i] = Neighbour == 0 ? load(even) : load(even + Neighbour * kLanes<T>) - load(even);
      }
    }
    LAGSSM_UNROLL for (int lag = kOutputTile - 1; lag >= LeastLag; --lag) {
      if (first + lag >= kOutputTile) continue;
      const Vec<T> tap = load(taps + 3 * lag * kLanes<T>);
      LAGSSM_UNROLL for (int i = 0; i < kInputTile; ++i) {
        const int output = first + i + lag;
        if (output >= 0 && output < kOutputTile)
          sums[output] = add_product<T>(sums[output], inputs[i], tap);
      }
    }
  }

  /// All that reaches the pairs from `pair` on.
  LAGSSM_INLINE void add(const T* signal, const T* taps, int64_t pair, Lookahead& ahead) {
    fetch<(kOutputTile * 3 + 15) / 16>(ahead);  // too few, and fetching falls ever further behind
    LAGSSM_ROLLED for (int64_t s = 0; s < pair; s += kInputTile) {
      add_inputs<1 - kInputTile>(opaque(signal + 2 * s * kLanes<T>),
                                 opaque(taps + 3 * (pair - s) * kLanes<T>), 0, s == 0);
    }
    signal = opaque(signal + 2 * pair * kLanes<T>);
    add_inputs<0>(signal, opaque(taps), 0, pair == 0);
    fetch<kOutputTile * 3 / 16>(ahead);
    add_inputs<0>(signal + 2 * kInputTile * kLanes<T>, opaque(taps), kInputTile, false);
  }
};

template <int Parity, typename T>
LAGSSM_INLINE inline void finish_half(const SampleConvolution<T>& c, int64_t pair, const T* shared,
                                      Lookahead& ahead) {
  HalfConvolution<2 * Parity - 1, T> half;
  LAGSSM_UNROLL for (int j = 0; j < kOutputTile; ++j) half.sums[j] = load(shared + j * kLanes<T>);
  if (c.sums != nullptr) {
    const T* const starts = opaque(c.sums + (2 * pair + Parity) * kLanes<T>);
    LAGSSM_UNROLL for (int j = 0; j < kOutputTile; ++j) half.sums[j] +=
        load(starts + 2 * j * kLanes<T>);
  }
  half.add(c.signal, c.taps + (1 - Parity) * kLanes<T>, pair, ahead);
  const int64_t step = 2 * c.out.stride;
  T* out = c.out.data + pair * step + Parity * c.out.stride;
  LAGSSM_UNROLL for (int j = 0; j < kOutputTile; j += 2, out = opaque(out + 2 * step)) {
    store(out, half.sums[j]);
    store(out + step, half.sums[j + 1]);
  }
}

template <typename T>
void convolve_samples(const SampleConvolution<T>& convolution, Lookahead& lookahead) {
  const SampleConvolution<T> c = convolution;
  Lookahead ahead = lookahead;
  for (int64_t pair = 0; 2 * pair < c.length; pair += kOutputTile) {
    HalfConvolution<0, T> half{};
    half.add(c.signal, c.taps + 2 * kLanes<T>, pair, ahead);
    alignas(kVectorBytes) T shared[kOutputTile * kLanes<T>];
    LAGSSM_UNROLL for (int j = 0; j < kOutputTile; ++j) store(shared + j * kLanes<T>, half.sums[j]);
    finish_half<0>(c, pair, opaque(&shared[0]), ahead);
    finish_half<1>(c, pair, opaque(&shared[0]), ahead);
  }
  lookahead = ahead;
}

/// A sum and an input for each output, and one tap, fill the registers.
inline constexpr int kBinTile = (kRegisters - 2) / 4;

/// Outputs t to t + Height of some bins. A window of inputs slides on as the lag falls to 0.
template <int Height, typename T>
__attribute__((noinline)) void convolve_bin_tiles(const BinConvolution<T>& c, int64_t t,
                                                  int64_t first_bin, int64_t bins,
                                                  Lookahead& lookahead) {
  const int64_t oldest = least(c.lags - 1, t);
  const int64_t extras = c.lags - 1 - oldest;  // lags that output t lacks
  const int64_t signal_stride = c.signal.stride;
  const int64_t taps_stride = c.taps.stride;
  const int64_t out_stride = c.out.stride;
  const bool accumulate = c.accumulate;
  const T* signal = c.signal.data + first_bin * signal_stride + (t - oldest) * kBin<T>;
  const T* taps = c.taps.data + first_bin * taps_stride + oldest * kBin<T>;
  T* out = c.out.data + first_bin * out_stride + (t - c.begin) * kBin<T>;
  Lookahead ahead = lookahead;
  LAGSSM_ROLLED for (; bins > 0;
                     --bins, signal += signal_stride, taps += taps_stride, out += out_stride) {
    fetch<(Height + 1) / 2>(ahead);
    const T* input = opaque(signal);
    const T* tap = opaque(taps);
    Complex<T> sums[Height];
    Complex<T> window[Height];
    const Complex<T> first = load_bin(tap);
    LAGSSM_UNROLL for (int j = 0; j < Height; ++j) {
      window[j] = load_bin(input + j * kBin<T>);
      sums[j] = product(first, window[j]);
    }
    LAGSSM_UNROLL for (int extra = 1; extra < Height; ++extra) {
      if (extra > extras) break;
      const Complex<T> factor = load_bin(tap + extra * kBin<T>);
      LAGSSM_UNROLL for (int j = extra; j < Height; ++j)
          add_product(sums[j], factor, window[j - extra]);
    }
    for (int64_t left = oldest; left > 0; left -= Height, tap -= Height * kBin<T>) {
      input += Height * kBin<T>;
      LAGSSM_UNROLL for (int i = 0; i < Height; ++i) {
        if (i > 0 && left == i) break;
        window[i] = load_bin(input + i * kBin<T>);
        const Complex<T> factor = load_bin(tap - (i + 1) * kBin<T>);
        LAGSSM_UNROLL for (int j = 0; j < Height; ++j)
            add_product(sums[j], factor, window[(i + j + 1) % Height]);
      }
    }
    if (accumulate) {
      LAGSSM_UNROLL for (int j = 0; j < Height; ++j) sums[j] =
          sums[j] + load_bin(out + j * kBin<T>);
    }
    LAGSSM_UNROLL for (int j = 0; j < Height; ++j) store_bin(out + j * kBin<T>, sums[j]);
  }
  lookahead = ahead;
}

template <typename T>
void convolve_bins(const BinConvolution<T>& c, Lookahead& ahead) {
  constexpr int64_t kFirstLevelBytes = 16 << 10;
  const int64_t count = c.end - c.begin;
  const int64_t tiles = (count + kBinTile - 1) / kBinTile;
  const int64_t together = 1 + kFirstLevelBytes / ((c.end + c.lags + 1) * 2 * kVectorBytes);
  for (int64_t bin = 0; bin < c.bins; bin += together) {
    const int64_t bins = least(together, c.bins - bin);
    for (int64_t t = c.end, left = tiles; left > 0; --left) {
      const int64_t height = static_cast<int>(t - c.begin) / static_cast<int>(left);
      t -= height;
      with_constant<kBinTile>(height, [&](auto constant) {
        convolve_bin_tiles<decltype(constant)::value>(c, t, bin, bins, ahead);
      });
    }
    for (int64_t i = bin; c.kept > 0 && c.dropped > 0 && i < bin + bins; ++i) {
      T* const front = c.signal.data + i * c.signal.stride;
      const T* const from = front + c.dropped * kBin<T>;
      for (int64_t j = 0, end = c.kept * kBin<T>; j < end; j += kBin<T>)
        store_bin(front + j, load_bin(from + j));
    }
  }
}

template <typename T>
void copy_lanes(int64_t count, Rows<const T> from, Rows<T> to, Lookahead ahead) {
  _Pragma("GCC unroll 4") for (int64_t i = 0; i < count; ++i) {
    fetch<1>(ahead);
    store(to.data + i * to.stride, load(from.data + i * from.stride));
  }
}

template <typename T>
void convolve_short(const ShortConvolution<T>& convolution) {
  const auto [length, signal, taps, out, weights, grad_taps] = convolution;
  for (int64_t t = 0; out.data != nullptr && t < length; ++t) {
    Vec<T> sum{};
    for (int64_t p = t; p >= 0; --p)
      sum += load(taps + p * kLanes<T>) * load(signal.data + (t - p) * signal.stride);
    store(out.data + t * out.stride, sum);
  }
  for (int64_t p = 0; weights.data != nullptr && p < length; ++p) {
    Vec<T> sum{};
    for (int64_t t = p; t < length; ++t)
      sum += load(weights.data + t * weights.stride) * load(signal.data + (t - p) * signal.stride);
    store(grad_taps + p * kLanes<T>, load(grad_taps + p * kLanes<T>) + sum);
  }
}

template <int Lag>
constexpr int lagged(int lane, int lanes) {
  return lanes + lane - Lag;
}

template <typename T>
void convolve_lanes(const LaneConvolution<T>& job) {
  constexpr int kCount = kLanes<T>;
  for (int64_t bin = 0; bin < job.bins; ++bin) {
    const T* const taps = job.taps.data + bin * job.taps.stride;
    T* const own = job.blocks.data + bin * job.blocks.stride;
    Vec<T> joined[2];
    Vec<T> earlier[2] = {};
    LAGSSM_UNROLL for (int part = 0; part < 2; ++part) {
      joined[part] = shuffle<T, lagged<kCount - 1>>(load(taps + part * kCount), Vec<T>{});
      if (job.earlier.data != nullptr)
        earlier[part] = load(job.earlier.data + bin * job.earlier.stride + part * kCount);
    }
    T factors[2][kCount];
    store(factors[0], job.scale * (joined[0] + load(taps + kCount)));
    store(factors[1], job.scale * (joined[1] - load(taps)));
    Vec<T> sums[2] = {};
    [&]<int... Lag>(std::integer_sequence<int, Lag...>) LAGSSM_INLINE {
      const auto add = [&](Vec<T> real, Vec<T> imaginary, int lag) LAGSSM_INLINE {
        sums[0] += factors[0][lag] * real - factors[1][lag] * imaginary;
        sums[1] += factors[0][lag] * imaginary + factors[1][lag] * real;
      };
      (add(shuffle<T, lagged<Lag + 1>>(earlier[0], load(own)),
           shuffle<T, lagged<Lag + 1>>(earlier[1], load(own + kCount)), Lag),
       ...);
    }(std::make_integer_sequence<int, kCount>{});
    store(own, sums[0]);
    store(own + kCount, sums[1]);
  }
}

}  // namespace lagssm::cpu::LAGSSM_ISA
