// A causal convolution of one signal. Inputs a whole vector apart meet the same shifted vectors of
// the kernel, so a block of n x n vectors needs 2n - 1 loads for its n^2 multiply-adds.
#pragma once

#include "lagssm/cpu/simd/vector.h"

namespace lagssm::cpu::CPU_CAPABILITY {

inline constexpr int kBlockVectors = kRegisters / 4;

template <typename T, int Width>
void convolve_block(int64_t start, const T* signal, const T* kernel, T* out, bool accumulate) {
  constexpr int64_t kStep = kLanes<T>;
  Vec<T> sums[2][Width];  // even and odd inputs apart, to hide latency
  unroll<0, Width>([&](auto v) LAGSSM_INLINE {
    sums[0][v] = accumulate ? Vec<T>::loadu(out + start + v * kStep) : Vec<T>(0);
    sums[1][v] = Vec<T>(0);
  });
  const auto add_inputs = [&](int64_t first, auto count, auto least_lag) LAGSSM_INLINE {
    constexpr int kCount = decltype(count)::value;
#pragma GCC unroll 1
    for (int64_t pair = first; pair < first + kStep; pair += 2) {
      unroll<0, 2>([&](auto set) LAGSSM_INLINE {
        const int64_t phase = pair + set;
        Vec<T> inputs[kCount];
        unroll<0, kCount>([&](auto i) LAGSSM_INLINE { inputs[i] = Vec<T>(signal[phase + i * kStep]); });
        unroll<decltype(least_lag)::value, Width>([&](auto lag) LAGSSM_INLINE {
          constexpr int kLag = decltype(lag)::value;
          const Vec<T> taps = Vec<T>::loadu(kernel + start - phase + kLag * kStep);
          unroll<(kLag < 0 ? -kLag : 0), least(kCount, Width - kLag)>([&](auto i) LAGSSM_INLINE {
            sums[set][i + kLag] = at::vec::fmadd(inputs[i], taps, sums[set][i + kLag]);
          });
        });
      });
    }
  };
  for (int64_t first = 0; first < start; first += kBlockVectors * kStep) {
    add_inputs(first, Constant<kBlockVectors>{}, Constant<1 - kBlockVectors>{});
  }
  add_inputs(start, Constant<Width>{}, Constant<0>{});
  unroll<0, Width>([&](auto v) LAGSSM_INLINE { (sums[0][v] + sums[1][v]).store(out + start + v * kStep); });
}

template <typename T>
void convolve(int64_t length, const T* signal, const T* kernel, T* out, bool accumulate) {
  for (int64_t start = 0; start < length; start += kBlockVectors * kLanes<T>) {
    with_constant<kBlockVectors>((length - start) / kLanes<T>, [&](auto width) {
      convolve_block<T, decltype(width)::value>(start, signal, kernel, out, accumulate);
    });
  }
}

}  // namespace lagssm::cpu::CPU_CAPABILITY
