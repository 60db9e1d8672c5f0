// A causal convolution of one signal. Inputs a whole vector apart meet the same shifted vectors of
// the kernel, so a block of n x n vectors needs 2n - 1 loads for its n^2 multiply-adds.
#pragma once

#include "lagssm/cpu/simd/vector.h"

namespace lagssm::cpu::LAGSSM_ISA {

inline constexpr int kBlockVectors = kRegisters / 4;

/// Adds `Count` vectors of inputs to the outputs, which start where `kernel` points. Even and odd
/// inputs have their own sums, to hide latency.
template <int Count, int LeastLag, typename T, int Width>
LAGSSM_INLINE inline void add_inputs(const T* signal, const T* kernel, Vec<T> (&sums)[2][Width]) {
  LAGSSM_ROLLED for (int64_t pair = 0; pair < kLanes<T>; pair += 2) {
    LAGSSM_UNROLL for (int set = 0; set < 2; ++set) {
      Vec<T> inputs[Count];
      LAGSSM_UNROLL for (int i = 0; i < Count; ++i) inputs[i] =
          splat(signal[pair + set + i * kLanes<T>]);
      LAGSSM_UNROLL for (int lag = LeastLag; lag < Width; ++lag) {
        const Vec<T> taps = load(kernel + (lag * kLanes<T> - pair - set));
        LAGSSM_UNROLL for (int i = 0; i < Count; ++i) {
          if (i + lag < 0 || i + lag >= Width) continue;
          sums[set][i + lag] = add_product<T>(sums[set][i + lag], inputs[i], taps);
        }
      }
    }
  }
}

template <typename T, int Width>
__attribute__((noinline)) void convolve_block(int64_t start, const T* signal, const T* kernel,
                                              T* out, bool accumulate) {
  Vec<T> sums[2][Width];
  LAGSSM_UNROLL for (int v = 0; v < Width; ++v) {
    sums[0][v] = accumulate ? load(out + start + v * kLanes<T>) : Vec<T>{};
    sums[1][v] = Vec<T>{};
  }
  for (int64_t first = 0; first < start; first += kBlockVectors * kLanes<T>) {
    add_inputs<kBlockVectors, 1 - kBlockVectors>(signal + first, kernel + (start - first), sums);
  }
  add_inputs<Width, 0>(signal + start, kernel, sums);
  LAGSSM_UNROLL for (int v = 0; v < Width; ++v)
      store(out + start + v * kLanes<T>, sums[0][v] + sums[1][v]);
}

template <typename T>
void convolve(int64_t length, const T* signal, const T* kernel, T* out, bool accumulate) {
  for (int64_t start = 0; start < length; start += kBlockVectors * kLanes<T>) {
    with_constant<kBlockVectors>((length - start) / kLanes<T>, [&](auto width) {
      convolve_block<T, decltype(width)::value>(start, signal, kernel, out, accumulate);
    });
  }
}

}  // namespace lagssm::cpu::LAGSSM_ISA
